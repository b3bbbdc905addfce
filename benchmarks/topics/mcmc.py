"""Seconds per effective draw on eight schools, warm-up included, against emcee and Pyro."""

import emcee
import numpy as np
import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

from benchmarks.posteriors import eight_schools
from benchmarks.rows import Call, HostPeer, Memory, Row, Setup, Speed
from torchsamp import mcmc, stats

# Rubin (1981): the estimated effects of coaching in eight schools, and their standard errors.
EFFECTS = [28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0]
ERRORS = [15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0]
# Pooled chains tune quickly. This is about a quarter of the run, as for emcee.
WARMUP = 150


def ours(chains: int, draws: int) -> Setup:
    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        y, sigma = torch.tensor([EFFECTS, ERRORS], dtype=dtype, device=device)
        return lambda: eight_schools(y, sigma).run(mcmc.HMC, chains, y, draws, warmup=WARMUP).draws

    return setup


def by_name(draws: Tensor) -> dict[str, Tensor]:
    """From the peers' coordinates: z, mu and log tau."""
    return {"z": draws[..., :8], "mu": draws[..., 8], "tau": draws[..., 9].exp()}


def vectorised_emcee() -> Call:
    y, sigma = np.array([EFFECTS, ERRORS])

    def log_prob(x: np.ndarray) -> np.ndarray:
        z, mu, tau = x[:, :8], x[:, 8], np.exp(x[:, 9])
        squares = (z**2 + ((y - mu[:, None] - tau[:, None] * z) / sigma) ** 2).sum(1)
        return x[:, 9] - 0.5 * (squares + (mu / 5) ** 2) - np.log1p((tau / 5) ** 2)

    def run() -> dict[str, Tensor]:
        # Differential evolution mixes faster here than the default stretch move.
        moves = emcee.moves.DEMove()
        sampler = emcee.EnsembleSampler(1024, 10, log_prob, moves=moves, vectorize=True)
        sampler.run_mcmc(np.random.default_rng(0).uniform(-2, 2, (1024, 10)), 4000)
        return by_name(torch.from_numpy(sampler.get_chain(discard=1000)).transpose(0, 1))

    return run


def pyro_nuts() -> Call:
    model = eight_schools(*torch.tensor([EFFECTS, ERRORS]))

    def potential(parameters: dict[str, Tensor]) -> Tensor:
        return -model.log_prob(by_name(parameters["x"])) - parameters["x"][9]

    def run() -> dict[str, Tensor]:
        # A traced potential spares Pyro its effect handlers, which is its fastest form.
        kernel = NUTS(potential_fn=torch.jit.trace(potential, ({"x": torch.zeros(10)},)))
        start = {"x": torch.empty(10).uniform_(-2, 2)}
        chain = MCMC(kernel, 1000, 500, initial_params=start, disable_progbar=True)
        chain.run()
        return by_name(chain.get_samples(group_by_chain=True)["x"])

    return run


def smallest_ess(draws: dict[str, Tensor]) -> float:
    return min(float(stats.ess_bulk(each).min()) for each in draws.values())


def against(name: str, peer: HostPeer, target: float) -> Speed:
    title = f"HMC on eight schools, 8,192 chains, per effective draw, against {name}"
    return Speed(title, ours(8192, 500), {name: peer}, at_least=target, work=smallest_ess)


TITLE = "Markov chain Monte Carlo"
PACKAGES = ["emcee", "pyro-ppl"]
ROWS: list[Row] = [
    against("emcee", HostPeer(vectorised_emcee), 30),
    against("Pyro NUTS", HostPeer(pyro_nuts), 500),
    Memory(
        "HMC, 1,024 chains x 1,000 draws", ours(1024, 1000), at_most_outputs=1, at_most_bytes=8e6
    ),
]
