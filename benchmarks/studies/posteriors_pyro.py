"""Check `from_pyro` and HMC against Pyro's NUTS, on a hierarchy with nested plates."""

import argparse

import pyro
import torch
from pyro.distributions import LogNormal, Normal
from pyro.infer import MCMC, NUTS
from torch import Tensor

from torchsamp import mcmc, stats

MAX_STANDARD_ERRORS = 4


def classrooms(scores: Tensor) -> None:
    """``scores`` has the shape (pupils, rooms, schools)."""
    pupils, rooms, schools = scores.shape
    mean = pyro.sample("mean", Normal(0.0, 1.0))
    spread = pyro.sample("spread", LogNormal(0.0, 0.3))
    with pyro.plate("schools", schools):
        school = pyro.sample("school", Normal(mean, 1.0))
        with pyro.plate("rooms", rooms):
            room = pyro.sample("room", Normal(school, spread))
            with pyro.plate("pupils", pupils):
                pyro.sample("score", Normal(room, 1.0), obs=scores)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies.posteriors_pyro", description=__doc__
    )
    parser.add_argument("--draws", type=int, default=1000, help="of Pyro's one chain")
    draws = parser.parse_args().draws
    torch.manual_seed(0)
    scores = torch.randn(4, 2, 3) + torch.randn(2, 3) + torch.randn(3)
    log_prob, constraints, initial = mcmc.from_pyro(classrooms, scores, num_chains=256)
    result = mcmc.sample(mcmc.HMC(log_prob, constraints=constraints), initial, 60, warmup=120)
    nuts = MCMC(NUTS(classrooms), draws, draws // 4, disable_progbar=True)
    nuts.run(scores)
    print(result, *result.summary().problems, sep="\n")
    print("\n| Site | Gap of means, in standard errors | Gap of sds |\n| --- | --- | --- |")
    worst = 0.0
    for name, theirs in nuts.get_samples(group_by_chain=True).items():
        ours = result.draws[name]
        error = stats.mcse_mean(ours).hypot(stats.mcse_mean(theirs))
        gap = float(((ours.mean((0, 1)) - theirs.mean((0, 1))) / error).abs().max())
        spread = (ours.std((0, 1)) / theirs.std((0, 1)) - 1).abs().max()
        print(f"| {name} | {gap:.1f} | {spread:.1%} |")
        worst = max(worst, gap)
    raise SystemExit(worst > MAX_STANDARD_ERRORS)


if __name__ == "__main__":
    main()
