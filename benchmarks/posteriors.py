"""Check HMC and the random walk, with default settings, against posteriordb's references.

Run `python -m benchmarks.posteriors PATH`. PATH holds `eight_schools/` and `kidiq/`, each with
posteriordb's `data.json` and a `reference_summary.csv` with the columns name, mean and sd.
"""

import argparse
import csv
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp import mcmc, stats

Values = dict[str, Tensor]
MAX_MEAN_ERROR, MAX_SD_ERROR, MAX_RHAT = 0.05, 0.05, 1.01
# R-hat below 1.01 needs chains of some hundred autocorrelation times, so the walk runs longer.
KERNELS = {"HMC": (mcmc.HMC, 1), "RandomWalk": (mcmc.RandomWalk, 20)}


class Model(NamedTuple):
    """A posterior with one positive parameter. `reported` gives the reference's columns."""

    log_prob: Callable[[Values], Tensor]
    shapes: dict[str, tuple[int, ...]]
    positive: str
    reported: Callable[[Values], Tensor]

    def start(self, chains: int, like: Tensor) -> Values:
        """Uniform on (-2, 2) in unconstrained coordinates, whatever the posterior's scale."""
        values = {k: like.new_empty(chains, *s).uniform_(-2, 2) for k, s in self.shapes.items()}
        return values | {self.positive: values[self.positive].exp()}

    def run(
        self,
        kernel: Callable[..., mcmc.Kernel],
        chains: int,
        like: Tensor,
        draws: int,
        **options: Any,
    ) -> mcmc.Result:
        transition = kernel(self.log_prob, constraints={self.positive: constraints.positive})
        return mcmc.sample(transition, self.start(chains, like), draws, **options)


def eight_schools(y: Tensor, sigma: Tensor) -> Model:
    def theta(p: Values) -> Tensor:
        return p["mu"][..., None] + p["tau"][..., None] * p["z"]

    def log_prob(p: Values) -> Tensor:
        squares = (p["z"].square() + ((y - theta(p)) / sigma).square()).sum(-1)
        return -0.5 * (squares + (p["mu"] / 5).square()) - (p["tau"] / 5).square().log1p()

    def reported(p: Values) -> Tensor:
        return torch.cat([theta(p), p["mu"][..., None], p["tau"][..., None]], -1)

    return Model(log_prob, {"z": (len(y),), "mu": (), "tau": ()}, "tau", reported)


def kidiq(kid_score: Tensor, mom_iq: Tensor) -> Model:
    design = torch.stack([torch.ones_like(mom_iq), mom_iq])

    def log_prob(p: Values) -> Tensor:
        sigma, squares = p["sigma"], (kid_score - p["beta"] @ design).square().sum(-1)
        log_prior = -(sigma / 2.5).square().log1p()
        return log_prior - len(kid_score) * sigma.log() - 0.5 * squares / sigma.square()

    def reported(p: Values) -> Tensor:
        return torch.cat([p["beta"], p["sigma"][..., None]], -1)

    return Model(log_prob, {"beta": (2,), "sigma": ()}, "sigma", reported)


MODELS: dict[str, tuple[Callable[..., Model], list[str]]] = {
    "eight_schools": (eight_schools, ["y", "sigma"]),
    "kidiq": (kidiq, ["kid_score", "mom_iq"]),
}


def check(folder: Path, kernel: str, chains: int, draws: int) -> bool:
    """Print one line of the table, and return whether it meets the targets."""
    build, columns = MODELS[folder.name]
    data = json.loads((folder / "data.json").read_text())
    model = build(*(torch.tensor(data[column], dtype=torch.float32) for column in columns))
    reference = list(csv.DictReader((folder / "reference_summary.csv").read_text().splitlines()))
    mean, sd = (torch.tensor([float(row[key]) for row in reference]) for key in ("mean", "sd"))
    began = time.perf_counter()
    result = model.run(KERNELS[kernel][0], chains, mean, draws, thin=KERNELS[kernel][1])
    seconds, values = time.perf_counter() - began, model.reported(result.draws)
    mean_error = ((values.mean((0, 1)) - mean) / sd).abs().max()
    sd_error = (values.std((0, 1)) / sd - 1).abs().max()
    rhat = stats.rhat(values).max()
    met = bool(mean_error < MAX_MEAN_ERROR and sd_error < MAX_SD_ERROR and rhat < MAX_RHAT)
    print(
        f"| {folder.name} | {kernel} | {mean_error:.3f} | {sd_error:.1%} | {rhat:.4f} "
        f"| {result.divergences.sum()} | {seconds:.1f} | {'yes' if met else '**no**'} |",
        flush=True,
    )
    return met


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.posteriors", description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--chains", type=int, default=128, help="default: 128")
    parser.add_argument("--draws", type=int, default=1000, help="kept per chain; default: 1000")
    args = parser.parse_args()
    for name in MODELS:
        for file in ("data.json", "reference_summary.csv"):
            if not (args.path / name / file).is_file():
                parser.error(f"{args.path / name / file} is missing")
    torch.manual_seed(0)
    print(
        "| Posterior | Kernel | Mean error / sd | Sd error | R-hat | Divergences | Seconds | Met |"
    )
    print("| --- " * 8 + "|")
    met = [check(args.path / m, k, args.chains, args.draws) for m in MODELS for k in KERNELS]
    raise SystemExit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
