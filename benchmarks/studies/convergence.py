"""Quality against training time: ``num_samples="auto"`` and fixed k against full softmax.

The heads of a data set share the model, the batches, the optimiser and a learning rate that falls
linearly to 0. Runs take up to an hour, so they can be made separately and meet in one file:

    python -m benchmarks.studies.convergence results.json --sequences sports.txt --seeds 0 1 2
    python -m benchmarks.studies.convergence results.json --text books/ --heads auto full
    python -m benchmarks.studies.convergence results.json --plot convergence.png

The seconds of a long run depend on what else the machine was doing. With --step-times nothing is
trained: a few steps of full softmax are timed in turns with steps at the k where "auto" ended.
"""

import argparse
import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple, TypedDict

import torch
from tqdm import trange

from benchmarks.harness.report import environment, header, line
from benchmarks.harness.results import read_results
from examples.command_line import (
    non_negative_int,
    plot_path,
    positive_int,
    run,
    word_or_positive_int,
)
from examples.corpus import load_corpus
from examples.files import atomic_write, check_writable
from examples.language_model import training as language
from examples.plotting import new_figure, save_figure
from examples.recommender import training as items
from examples.recommender.data import load_users

FORMAT = "torchsamp.convergence_benchmark/1"
TEXT_EPOCHS = 3
WARM_UP_STEPS, TIMED_STEPS = 2, 5


class Point(TypedDict):
    step: int
    seconds: float  # of training alone
    score: float


class Run(TypedDict):
    data: str
    metric: str
    head: str
    seed: int
    num_samples: int | None  # at the end
    curve: list[Point]


class Task(NamedTuple):
    trainer: Any
    steps: int
    step: Callable[[], float]
    score: Callable[[], float]
    metric: str


def next_item(path: Path, head: str | int, seed: int, steps: int | None) -> Task:
    steps = steps or items.Settings.steps
    trainer = items.Trainer(load_users(path), items.Settings(head, steps, seed=seed))
    return Task(trainer, steps, trainer.step, lambda: trainer.evaluate().ndcg, "NDCG@10")


def next_word(path: Path, head: str | int, seed: int, steps: int | None) -> Task:
    settings = language.Settings(num_samples="auto" if head == "full" else head, seed=seed)
    trainer = language.Trainer(load_corpus(path), settings)
    trainer.model.head.exact = head == "full"
    total = steps or TEXT_EPOCHS * max(1, len(trainer.training_windows) // settings.batch_size)

    def step() -> float:
        group = trainer.optimizer.param_groups[0]
        group["lr"] = settings.learning_rate * (1 - trainer.steps_done / total)
        return trainer.step()

    return Task(trainer, total, step, trainer.perplexity, "Perplexity")


def train(task: Task, points: int) -> list[Point]:
    evaluated, curve = {task.steps * point // points for point in range(1, points + 1)}, []
    for step in trange(1, task.steps + 1, mininterval=5):
        task.step()
        if step in evaluated:
            seconds = sum(task.trainer.step_seconds)
            curve.append(Point(step=step, seconds=seconds, score=task.score()))
    return curve


def read_runs(path: Path) -> list[Run]:
    return read_results(path, FORMAT)["runs"] if path.exists() else []


def add_run(path: Path, new: Run) -> None:
    """In place of any earlier run of the same data, head and seed."""
    key = new["data"], new["head"], new["seed"]
    runs = [each for each in read_runs(path) if (each["data"], each["head"], each["seed"]) != key]
    lines = ",\n".join(json.dumps(each) for each in [*runs, new])
    with atomic_write(path) as file:
        file.write(f'{{"format": "{FORMAT}", "runs": [\n{lines}\n]}}\n'.encode())


def mean_curves(runs: list[Run]) -> dict[str, dict[str, list[Point]]]:
    """By data set and head, averaged over the seeds."""
    curves: Any = defaultdict(lambda: defaultdict(list))
    for each in runs:
        curves[each["data"]][each["head"]].append(each["curve"])
    for data, heads in curves.items():
        if len({curve[-1]["step"] for seeds in heads.values() for curve in seeds}) > 1:
            raise ValueError(f"the runs on {data} have different numbers of steps")
        for head, seeds in heads.items():
            heads[head] = [
                {name: fmean(point[name] for point in points) for name in points[0]}
                for points in zip(*seeds, strict=True)
            ]
    return curves


def format_table(runs: list[Run]) -> str:
    names = "Data", "Head", "Last k", "Score by seed", "Against full", "Seconds", "Share of full's"
    lines = [header(names)]
    for data, heads in mean_curves(runs).items():
        for head, curve in heads.items():
            seeds = [each for each in runs if (each["data"], each["head"]) == (data, head)]
            seeds.sort(key=lambda each: each["seed"])
            end, gap, share = curve[-1], "", ""
            if head != "full" and "full" in heads:
                full = heads["full"][-1]
                gap = f"{end['score'] / full['score'] - 1:+.1%}"
                share = f"1/{full['seconds'] / end['seconds']:.1f}"
            cells = (
                f"{data}, {seeds[0]['metric']}",
                head,
                ", ".join(str(each["num_samples"]) for each in seeds if head == "auto"),
                ", ".join(f"{each['curve'][-1]['score']:#.4g}" for each in seeds),
                *(gap, f"{end['seconds']:,.0f}", share),
            )
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def step_times(make: Callable[..., Task], path: Path, runs: list[Run]) -> str:
    """A line with the median step of full softmax, and that of the largest k that "auto" left."""
    ends = [r["num_samples"] for r in runs if (r["data"], r["head"]) == (path.stem, "auto")]
    if not ends:
        raise ValueError(f'the results hold no run of "auto" on {path.stem}')
    k = max(filter(None, ends))
    tasks = [make(path, head, 0, None) for head in ("full", k)]
    for _, task in product(range(WARM_UP_STEPS + TIMED_STEPS), tasks):
        task.step()
    full, sampled = (median(task.trainer.step_seconds[WARM_UP_STEPS:]) * 1e3 for task in tasks)
    times = f"{full:,.0f} ms", f"{sampled:,.0f} ms", f"{full / sampled:.1f}x faster"
    return line([path.stem, f"{k:,}", *times])


def plot(runs: list[Run], path: Path, by: str) -> None:
    curves, metrics = mean_curves(runs), {each["data"]: each["metric"] for each in runs}
    figure, axes = new_figure(3.6 * len(curves), 3.4, ncols=len(curves), squeeze=False)
    for panel, (data, heads) in zip(axes[0], curves.items(), strict=True):
        for head, curve in heads.items():
            spent, scores = ([dict(point)[name] for point in curve] for name in (by, "score"))
            colour = {"auto": "C0", "full": "C3"}.get(head, "C7")
            label = {"auto": '"auto"', "full": "full softmax"}.get(head, f"k = {head}")
            panel.plot(spent, scores, marker=".", color=colour, label=label)
        if "full" in heads:
            panel.axhline(heads["full"][-1]["score"], color="C3", linestyle=":", linewidth=1)
        axis = {"xscale": "log", "xlabel": "Training time (s)"}
        panel.set(title=data, ylabel=metrics[data], **{"xlabel": "Step"} if by == "step" else axis)
    lines = {each.get_label(): each for panel in axes[0] for each in panel.lines}
    labelled = [each for label, each in lines.items() if not label.startswith("_")]
    figure.legend(handles=labelled, loc="outside upper center", ncols=len(labelled), frameon=False)
    save_figure(figure, path)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies.convergence",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add, head_type = parser.add_argument, word_or_positive_int("auto", "full")
    add("results", type=Path, help="a JSON file to add the runs to")
    add("--sequences", type=Path, nargs="+", default=[], help="files for the recommender example")
    add("--text", type=Path, nargs="+", default=[], help="texts for the language model example")
    add("--heads", type=head_type, nargs="+", default=["auto", "full"], help="auto, full or a k")
    add("--seeds", type=non_negative_int, nargs="+", default=[0], help="default: 0")
    add("--steps", type=positive_int, help="default: 3000 for sequences, three epochs for text")
    add("--points", type=positive_int, default=6, help="evaluations in a run (default: 6)")
    add("--plot", type=plot_path, help="save the curves as .png, .svg or .pdf")
    add("--by", choices=["seconds", "step"], default="seconds", help="the plot's horizontal axis")
    add("--step-times", action="store_true", help="time single steps, and train nothing")
    options = parser.parse_args(arguments)
    check_writable(options.results)
    runs = read_runs(options.results)  # so that a foreign file is refused before any training
    sources = [(next_item, each) for each in options.sequences]
    sources += [(next_word, each) for each in options.text]
    if options.step_times:
        print(f"{environment(torch.device('cpu'))}\n")
        print(header(("Data", "k", "Full softmax", "Sampled", "Ratio")))
        for make, path in sources:
            print(step_times(make, path, runs), flush=True)
        return
    for (make, path), head, seed in product(sources, options.heads, options.seeds):
        task = make(path, head, seed, options.steps)
        curve = train(task, options.points)
        k = None if head == "full" else task.trainer.model.head.num_samples
        new = Run(
            data=path.stem,
            metric=task.metric,
            head=str(head),
            seed=seed,
            num_samples=k,
            curve=curve,
        )
        add_run(options.results, new)
    if not (runs := read_runs(options.results)):
        raise ValueError(f"{options.results} holds no runs; give --sequences or --text")
    print(format_table(runs))
    if options.plot:
        plot(runs, options.plot, options.by)


if __name__ == "__main__":
    run(main)
