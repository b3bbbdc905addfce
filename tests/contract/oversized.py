"""Requests whose cost hides behind a small argument. Run as a module, it tries each under a cap."""

import json
import os
from pathlib import Path

import torch

from torchsamp import graphs, mcmc, montecarlo, processes
from torchsamp.distributions import StudentT
from torchsamp.matrices import NormalInverseWishart

HEADROOM = 1 << 29  # bytes, far below what any of the requests would take
MILLION = 10**6


def law(*batch_shape):
    return StudentT(5.0, torch.zeros(batch_shape))


def points():
    return torch.rand(MILLION, 2)


def process():
    return processes.GaussianProcess(processes.SquaredExponential())


def mixture(size=3, num_draws=1, **options):
    base = NormalInverseWishart([0.0], 1.0, 3.0, [[1.0]])
    data = torch.randn(size, 1)
    return processes.dirichlet_mixture_posterior(data, 0.1, base, num_draws, warmup=0, **options)


def chains(num_draws):
    return mcmc.sample(mcmc.RandomWalk(lambda x: -x.square().sum(-1)), torch.randn(4, 2), num_draws)


def ring():
    return graphs.watts_strogatz(400_000, 2, 0.0)


def lopsided_paths():
    rates = torch.zeros(100_000).index_fill_(0, torch.tensor(0), 1e5)
    return processes.poisson_process(rates, 1.0)


# Each request is listed under the limit that its error must name.
REQUESTS = {
    "max_events": {
        "Poisson rate": lambda: processes.poisson_process(1e15, 1.0),
        "Poisson window": lambda: processes.poisson_process(1.0, 1e15, method="order_statistics"),
        "Poisson paths": lambda: processes.poisson_process(1e6, 1.0, (MILLION,)),
        "Poisson box": lambda: processes.poisson_in_box(1.0, [0.0] * 15, [10.0] * 15),
        "Poisson ball": lambda: processes.poisson_in_ball(1.0, [0.0] * 3, 1e5),
        "Poisson law": lambda: processes.poisson_from_law(1e15, law()),
        "Poisson batched law": lambda: processes.poisson_from_law(
            torch.zeros(100_000).index_fill_(0, torch.tensor(0), 1e5), law(100_000)
        ),
        "thinning": lambda: processes.poisson_by_thinning(torch.sqrt, 1e15, 1.0),
        "Poisson rate function": lambda: processes.poisson_by_inversion(50.0, rate=torch.exp),
        "Poisson cumulative rate": lambda: processes.poisson_by_inversion(
            1e8, cumulative_rate=torch.square
        ),
    },
    "max_panels": {
        "many integrals": lambda: processes.poisson_by_inversion(
            torch.linspace(1, 2, MILLION), rate=torch.sqrt
        ),
    },
    "max_elements": {
        "adjacency": lambda: ring().to_dense(),
        "degree table": lambda: graphs.power_law_degrees(10, 2.5, max_degree=10**12),
        "padding": lambda: lopsided_paths().padded(),
        "GP draw": lambda: process().sample(points()),
        "GP covariance": lambda: process().covariance(points()),
        "GP density": lambda: process().log_prob(points(), torch.zeros(MILLION)),
        "GP evidence": lambda: process().condition(points(), torch.zeros(MILLION)).mean(points()),
        "GP features": lambda: process().sample([0.0], method="fourier", num_features=10**12),
        "GP functions": lambda: process().sample_functions(num_features=10**12, dim=1),
        "DP concentration": lambda: processes.DirichletProcess(1e12, law()).sample(),
        "DP sticks": lambda: processes.DirichletProcess(1.0, law()).sample(num_sticks=10**12),
        "DP atoms": lambda: processes.DirichletProcess(1e4, law(MILLION)).sample(),
    },
    "max_bytes": {
        "MCMC draws": lambda: chains(10**12),
        "mixture draws": lambda: mixture(num_draws=10**12),
        "mixture truncation": lambda: mixture(truncation=10**10),
        "mixture chains": lambda: mixture(num_chains=10**10),
    },
    "max_proposals": {
        "rejection": lambda: montecarlo.rejection_sample(law().log_prob, law(), 0.0, (10**12,)),
    },
    "max_edges": {
        "G(n, p)": lambda: graphs.erdos_renyi(10**7, 0.5),
        "G(n, m)": lambda: graphs.erdos_renyi(10**7, num_edges=10**13),
        "blocks": lambda: graphs.stochastic_block_model([10**7] * 2, [[0.5, 0.1], [0.1, 0.5]]),
        "small world": lambda: graphs.watts_strogatz(10**7, MILLION, 0.1),
        "degrees": lambda: graphs.configuration_model([10**12, 10**12]),
    },
    "max_nodes": {"labels": lambda: graphs.stochastic_block_model([2 * 10**9], [[0.0]])},
    "max_pairs": {
        "latent space": lambda: graphs.LatentSpaceModel(points()).sample(),
        "ERGM": lambda: graphs.ERGM(MILLION, [graphs.Term.edges()], [0.0]).sample(num_sweeps=1),
        "coclustering": lambda: mixture(50_000, num_chains=1).coclustering(),
        "partition": lambda: mixture(50_000, num_chains=1).partition(),
    },
    "max_visits": {"path lengths": lambda: graphs.average_shortest_path_length(ring())},
}


def outcome(request):
    try:
        request()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return "accepted"


def main():
    import resource  # Windows has none

    torch.set_num_threads(1)  # each thread would reserve address space of its own
    torch.manual_seed(0)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    resource.setrlimit(resource.RLIMIT_AS, (in_use + HEADROOM,) * 2)
    requests = {name: request for group in REQUESTS.values() for name, request in group.items()}
    requests["unguarded"] = lambda: torch.empty(2 * HEADROOM, dtype=torch.uint8)
    print(json.dumps({name: outcome(request) for name, request in requests.items()}))


if __name__ == "__main__":
    main()
