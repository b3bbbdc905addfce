"""Check HMC, with default settings and Stan's starts, against posteriordb's references.

PATH holds, for each model, NAME.json with "data" and a "reference" of {"mean", "sd"} by quantity;
or a folder NAME with data.json and a reference_summary.csv with the columns name, mean and sd.
"""

import argparse
import csv
import json
import sys
import time
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.studies.posterior_models import MODELS, Model
from torchsamp import mcmc, stats

MAX_MEAN_ERROR, MAX_SD_ERROR = 0.1, 0.07
DRAWS = {4: 2500, 128: 200}  # for each chain; the references have 10,000 in all
COLUMNS = (
    "Posterior",
    "Chains",
    "Mean error / sd",
    "Sd error",
    "R-hat",
    "Divergent",
    "Alarms",
    "Seconds",
    "Met",
)


class Reference(NamedTuple):
    model: Model
    mean: Tensor
    sd: Tensor


def load(path: Path, name: str) -> Reference:
    if (path / name).is_dir():
        data = json.loads((path / name / "data.json").read_text())
        rows = list(
            csv.DictReader((path / name / "reference_summary.csv").read_text().splitlines())
        )
    else:
        stored = json.loads((path / f"{name}.json").read_text())
        data, rows = stored["data"], list(stored["reference"].values())
    build, entries, dtype = MODELS[name]
    mean, sd = (torch.tensor([float(row[k]) for row in rows], dtype=dtype) for k in ("mean", "sd"))
    return Reference(build(*(torch.tensor(data[each], dtype=dtype) for each in entries)), mean, sd)


def measure(reference: Reference, chains: int, seed: int) -> list[float]:
    """The errors in mean and sd, R-hat, the share of divergent steps, seconds, and any alarm."""
    (model, mean, sd), draws = reference, DRAWS[chains]
    torch.manual_seed(seed)
    began = time.perf_counter()
    result = model.run(mcmc.HMC, chains, mean, draws)
    seconds = time.perf_counter() - began
    values = torch.cat(
        [each.reshape(chains, draws, -1) for each in model.reported(result.draws)], 2
    )
    errors = (values.mean((0, 1)) - mean) / sd, values.std((0, 1)) / sd - 1, stats.rhat(values)
    divergent = result.divergences.sum().item() / (chains * draws)
    problems = result.summary().problems
    for problem in problems:
        print(f"{chains} chains, seed {seed}: {problem}", file=sys.stderr)
    return [*(each.abs().max().item() for each in errors), divergent, seconds, bool(problems)]


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies.posteriors", description=__doc__
    )
    parser.add_argument("path", type=Path)
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--chains", nargs="+", type=int, choices=list(DRAWS), default=list(DRAWS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()
    try:
        references = {name: load(args.path, name) for name in args.models}
    except FileNotFoundError as error:
        parser.error(f"{error.filename} is missing")
    print(f"| {' | '.join(COLUMNS)} |\n{'| --- ' * len(COLUMNS)}|")
    misses = 0
    for name, reference in references.items():
        for chains in args.chains:
            runs = [measure(reference, chains, seed) for seed in args.seeds]
            mean, sd, rhat, divergent, seconds, _ = map(max, zip(*runs, strict=True))
            alarms = sum(run[-1] for run in runs)
            is_met = mean < MAX_MEAN_ERROR and sd < MAX_SD_ERROR
            misses += not is_met
            print(
                f"| {name} | {chains} | {mean:.3f} | {sd:.1%} | {rhat:.3f} | {divergent:.2%} "
                f"| {alarms} of {len(runs)} | {seconds:.0f} | {'yes' if is_met else '**no**'} |",
                flush=True,
            )
    raise SystemExit(1 if misses else 0)


if __name__ == "__main__":
    main()
