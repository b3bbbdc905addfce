"""Held-out perplexity against training time, for each head of the example language model.

All heads share the initial model, the batches and the optimiser settings. Full softmax takes
minutes, so heads can run separately and meet in one ``--results`` file:

    python -m benchmarks.studies.language_model --data PATH --results lm.json --loss sampled nce
    python -m benchmarks.studies.language_model --data PATH --results lm.json --loss full
    python -m benchmarks.studies.language_model --results lm.json --report-only --plot lm.png
"""

import argparse
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypedDict

import torch
from tqdm import trange

from benchmarks.harness.results import read_results
from examples.command_line import plot_path, positive_int, run
from examples.corpus import load_corpus
from examples.files import atomic_write, check_writable
from examples.language_model.model import LOSSES
from examples.language_model.options import add_training_options, read_settings
from examples.language_model.training import Trainer

FORMAT = "torchsamp.language_model_benchmark/1"
TITLES = {
    "full": "Full softmax",
    "sampled": "Sampled softmax",
    "nce": "NCE",
    "negative": "Negative sampling",
}


class Point(TypedDict):
    step: int
    seconds: float  # Of training alone: evaluation is left out.
    perplexity: float


Curves = dict[str, list[Point]]


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(arguments)
    curves = (
        read_results(options.results, FORMAT)["curves"] if options.report_only else measure(options)
    )
    print(format_table(curves))
    if options.plot:
        plot_curves(curves, options.plot)


def parse_options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies.language_model",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--loss", nargs="+", choices=LOSSES, default=LOSSES, help="heads to train (default: all)")
    add_training_options(parser, steps=600)
    add("--points", type=positive_int, default=6, help="evaluations per head (default: 6)")
    add("--results", type=Path, help="a JSON file to add this run's curves to")
    add("--report-only", action="store_true", help="train nothing; show what --results holds")
    add("--plot", type=plot_path, help="save the curves as .png, .svg or .pdf")
    options = parser.parse_args(arguments)
    if options.report_only and options.results is None:
        parser.error("--report-only needs --results")
    return options


def measure(options: argparse.Namespace) -> Curves:
    """Train the chosen heads; return their curves with those already in ``--results``."""
    corpus = load_corpus(options.data, encoding=options.encoding, min_count=options.min_count)
    setup = asdict(read_settings(options, loss="")) | {
        "corpus": corpus.fingerprint(),
        "steps": options.steps,
        "device": str(options.device),
        "threads": torch.get_num_threads(),
        "torch": str(torch.__version__),
    }
    del setup["loss"]
    curves: Curves = {}
    if options.results:
        check_writable(options.results)
        curves = comparable_curves(options.results, setup)

    for loss in options.loss:
        trainer = Trainer(corpus, read_settings(options, loss), options.device)
        curve = train_curve(trainer, options.steps, options.points)
        if options.results:
            # Read again, in case another invocation has added a head in the meantime.
            curves = comparable_curves(options.results, setup)
        curves[loss] = curve
        if options.results:
            results = {"format": FORMAT, "setup": setup, "curves": curves}
            with atomic_write(options.results) as file:
                file.write(json.dumps(results, indent=1).encode() + b"\n")
    return curves


def train_curve(trainer: Trainer, steps: int, points: int) -> list[Point]:
    evaluation_steps = {steps * point // points for point in range(1, points + 1)}
    curve = []
    for step in trange(1, steps + 1, desc=TITLES[trainer.settings.loss], mininterval=1):
        trainer.step()
        if step in evaluation_steps:
            seconds = sum(trainer.step_seconds)
            curve.append(Point(step=step, seconds=seconds, perplexity=trainer.perplexity()))
    return curve


def comparable_curves(path: Path, setup: dict[str, Any]) -> Curves:
    """The curves saved so far, which must have been measured under the same ``setup``."""
    if not path.exists():
        return {}
    results = read_results(path, FORMAT)
    differences = [
        f"{name} {results['setup'].get(name)} (now {value})"
        for name, value in setup.items()
        if results["setup"].get(name) != value
    ]
    if differences:
        raise ValueError(
            f"{path} was measured with {', '.join(differences)}; choose another --results"
        )
    return results["curves"]


def format_table(curves: Curves) -> str:
    lines = [
        "| Head | Held-out perplexity | Against full softmax | Training time | Speed-up |",
        "|---|--:|--:|--:|--:|",
    ]
    for loss in filter(curves.__contains__, TITLES):
        perplexity, seconds = curves[loss][-1]["perplexity"], curves[loss][-1]["seconds"]
        gap = speed_up = "-"
        if loss != "full" and "full" in curves:
            full = curves["full"][-1]
            gap = f"{perplexity / full['perplexity'] - 1:+.1%}"
            speed_up = f"{full['seconds'] / seconds:.1f}x"
        lines.append(
            f"| {TITLES[loss]} | {perplexity:.1f} | {gap} | {seconds:.1f} s | {speed_up} |"
        )
    return "\n".join(lines)


def plot_curves(curves: Curves, path: Path) -> None:
    from matplotlib.figure import Figure  # Optional, so imported only for --plot.
    from matplotlib.ticker import LogFormatter, ScalarFormatter

    figure = Figure(layout="constrained")
    axes = figure.subplots()
    for loss in filter(curves.__contains__, TITLES):
        seconds = [point["seconds"] for point in curves[loss]]
        perplexities = [point["perplexity"] for point in curves[loss]]
        axes.plot(seconds, perplexities, marker="o", label=TITLES[loss])
    axes.set(xscale="log", xlabel="Training time (s)", ylabel="Exact held-out perplexity")
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.xaxis.set_minor_formatter(LogFormatter())
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(path)


if __name__ == "__main__":
    run(main)
