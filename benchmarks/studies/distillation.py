"""Distillation from stored draws, against distillation from the teacher's whole distribution.

    python -m benchmarks.studies.distillation --data GUTENBERG --min-count 10

A wide LSTM, the teacher, makes one pass over shuffled windows of the text. Narrow students then
make one pass over a part of those. They share the initial weights, the batches and the optimiser,
and differ only in their loss. Times are the CPU time of one thread, without evaluation.
"""

import argparse
import copy
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import torchsamp as ts
from examples.command_line import add_corpus_options, positive_float, positive_int, run
from examples.corpus import load_corpus
from examples.language_model.model import LanguageModel

BATCH_SIZE, LENGTH = 16, 32
BLOCK = 128  # Rows that are scored against all classes at once, so that they stay in the cache.
HELD_OUT_SHARE = 50  # One window in this many.
TEACHER_LEARNING_RATE, TEACHER_SAMPLES = 0.01, 256
EXACT_ROWS = 32
MAX_GAP, MAX_TIME_SHARE = 0.02, 0.2

Backward = Callable[[LanguageModel, int], None]  # Computes the gradients of the batch at a step.


class Stored(NamedTuple):
    """What is kept of the teacher. Each tensor has the shape (steps, rows, classes a token)."""

    draws: Tensor
    top_ids: Tensor
    top_probs: Tensor
    seconds: dict[str, float]  # For the teacher's "logits", and to take the "draws" or the "top".


class Result(NamedTuple):
    perplexity: float
    seconds: float
    storing_seconds: float | None = None


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(arguments)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        print(format_table(measure(options), options.draws))
    finally:
        torch.set_num_threads(threads)


def parse_options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies.distillation",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add_corpus_options(parser)
    add = parser.add_argument
    add("--draws", type=positive_int, default=16, help="stored classes a token (default: 16)")
    add("--steps", type=positive_int, default=500, help="of a student, at most (default: 500)")
    add("--teacher-steps", type=positive_int, default=1500, help="at most (default: 1500)")
    add("--width", type=positive_int, default=32, help="of a student (default: 32)")
    add("--teacher-width", type=positive_int, default=128, help="(default: 128)")
    add("--num-samples", type=positive_int, default=512, help="of a student (default: 512)")
    add("--lr", type=positive_float, default=0.02, help="of a student (default: 0.02)")
    add("--seed", type=int, default=0)
    return parser.parse_args(arguments)


def measure(options: argparse.Namespace) -> dict[str, Result]:
    corpus = load_corpus(options.data, encoding=options.encoding, min_count=options.min_count)
    torch.manual_seed(options.seed)
    text, held_out = split(corpus.ids)
    counts = text.flatten().bincount(minlength=len(corpus.vocabulary)) + 1
    if options.draws > len(counts):
        raise ValueError(f"--draws must be at most the text's {len(counts)} classes")
    lessons, batches = text[: options.teacher_steps], text[: options.steps]
    print(
        f"{len(counts):,} classes. Tokens: {lessons[..., 1:].numel():,} for the teacher, "
        f"{batches[..., 1:].numel():,} for a student, {held_out[:, 1:].numel():,} held out."
    )

    def new_model(width: int, num_samples: int) -> LanguageModel:
        num_samples = min(num_samples, len(counts))
        return LanguageModel(counts, loss="sampled", width=width, num_samples=num_samples)

    teacher = new_model(options.teacher_width, TEACHER_SAMPLES)
    seconds = train(teacher, partial(from_text, lessons), len(lessons), TEACHER_LEARNING_RATE)
    results = {"Teacher": Result(perplexity(teacher, held_out), seconds)}
    stored = store(teacher, batches, options.draws)
    initial = new_model(options.width, options.num_samples)
    initial.head.sparse = False  # So that one rule of the optimiser updates every student's table.

    def student(backward: Backward, kind: str | None = None, exact_rows: int = 0) -> Result:
        model = copy.deepcopy(initial)
        assert isinstance(model.head, ts.nn.SampledSoftmaxLoss)
        model.head.exact_rows = exact_rows
        seconds = train(model, backward, len(batches), options.lr)
        storing = stored.seconds["logits"] + stored.seconds[kind] if kind else None
        return Result(perplexity(model, held_out), seconds, storing)

    draws = partial(from_stored, batches, stored.draws, None)
    top = partial(from_stored, batches, stored.top_ids, stored.top_probs)
    return results | {
        "No teacher": student(partial(from_text, batches)),
        "Full distillation": student(partial(from_teacher, batches, teacher)),
        f"{options.draws} draws": student(draws, "draws"),
        f"{options.draws} draws, `exact_rows={EXACT_ROWS}`": student(draws, "draws", EXACT_ROWS),
        f"Top {options.draws}": student(top, "top"),
    }


def split(ids: Tensor) -> tuple[Tensor, Tensor]:
    """Shuffled batches of windows to train on, and the held-out windows."""
    if len(ids) <= (least := HELD_OUT_SHARE * LENGTH):
        raise ValueError(f"the text must have over {least} tokens, and has {len(ids)}")
    windows = ids.unfold(0, LENGTH + 1, LENGTH)
    windows = windows[ts.data.permutation(len(windows))]
    held_out, rest = windows.tensor_split([len(windows) // HELD_OUT_SHARE])
    return rest[: len(rest) - len(rest) % BATCH_SIZE].unflatten(0, (-1, BATCH_SIZE)), held_out


def features(model: LanguageModel, windows: Tensor) -> Tensor:
    return model.encode(windows[:, :-1]).flatten(0, 1)


def from_text(batches: Tensor, model: LanguageModel, step: int) -> None:
    model(batches[step]).backward()


def from_stored(
    batches: Tensor, ids: Tensor, weights: Tensor | None, model: LanguageModel, step: int
) -> None:
    hidden, weights = features(model, batches[step]), None if weights is None else weights[step]
    model.head(hidden, ids[step].long(), target_weights=weights).backward()


def from_teacher(batches: Tensor, teacher: LanguageModel, model: LanguageModel, step: int) -> None:
    """The logits' gradient is the difference of two softmaxes, so the loss itself is skipped."""
    hidden, weight, bias = features(model, batches[step]), model.head.weight, model.head.bias
    assert bias is not None
    with torch.no_grad():
        weight_grad, bias_grad, pulls = torch.zeros_like(weight), torch.zeros_like(bias), []
        ours, theirs = hidden.new_empty(2, BLOCK, len(weight))
        taught = features(teacher, batches[step])
        for rows, teacher_rows in zip(hidden.split(BLOCK), taught.split(BLOCK), strict=True):
            torch.softmax(logits(model, rows, ours), 1, out=ours)
            ours -= torch.softmax(logits(teacher, teacher_rows, theirs), 1, out=theirs)
            weight_grad.addmm_(ours.t(), rows)
            bias_grad += ours.sum(0)
            pulls.append(ours @ weight)
    weight.grad, bias.grad = weight_grad.div_(len(hidden)), bias_grad.div_(len(hidden))
    hidden.backward(torch.cat(pulls) / len(hidden))


def logits(model: LanguageModel, rows: Tensor, out: Tensor) -> Tensor:
    assert model.head.bias is not None
    return torch.addmm(model.head.bias, rows, model.head.weight.t(), out=out)


@torch.no_grad()
def store(teacher: LanguageModel, batches: Tensor, count: int) -> Stored:
    """One pass of the teacher serves both kinds of store, and each is charged for all of it."""
    seconds = dict.fromkeys(["logits", "draws", "top"], 0.0)

    @contextmanager
    def timed(part: str) -> Iterator[None]:
        start = time.process_time()
        yield
        seconds[part] += time.process_time() - start

    shape = len(batches), BATCH_SIZE * LENGTH, count
    draws, top_ids = torch.empty(2, *shape, dtype=torch.int32)
    top_probs, scores = torch.empty(shape), torch.empty(BLOCK, len(teacher.head.weight))
    for step, windows in enumerate(batches):
        with timed("logits"):
            hidden = features(teacher, windows)
        for start in range(0, len(hidden), BLOCK):
            rows = slice(start, start + BLOCK)
            with timed("logits"):
                logits(teacher, hidden[rows], scores)
            with timed("draws"):
                draws[step, rows] = ts.data.choice(logits=scores, num_draws=count)
            with timed("top"):
                best, top_ids[step, rows] = scores.topk(count)
                top_probs[step, rows] = best.softmax(1)
    return Stored(draws, top_ids, top_probs, seconds)


def train(model: LanguageModel, backward: Backward, steps: int, lr: float) -> float:
    """Train with a rate that falls to 0, and return the seconds that it took."""
    optimizer = ts.optim.LazyAdamW(model.parameters(), lr, weight_decay=0, max_grad_norm=1.0)
    start = time.process_time()
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = lr * (1 - step / steps)
        backward(model, step)
        optimizer.step()
        optimizer.zero_grad()
    return time.process_time() - start


@torch.no_grad()
def perplexity(model: LanguageModel, windows: Tensor) -> float:
    return math.exp(model.eval()(windows))


def format_table(results: dict[str, Result], num_draws: int) -> str:
    full = results["Full distillation"]
    lines = [
        "| Model | Held-out perplexity | Against full | Training | Share of full's | Storing |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    for name, (value, seconds, storing) in results.items():
        gap, share = f"{value / full.perplexity - 1:+.1%}", f"1/{full.seconds / seconds:.1f}"
        if name in ("Teacher", "Full distillation"):
            gap = share = "-"
        once = "-" if storing is None else f"{storing:.1f} s"
        lines.append(f"| {name} | {value:.1f} | {gap} | {seconds:.1f} s | {share} | {once} |")
    target = f"within {MAX_GAP:.0%} of full, in {MAX_TIME_SHARE:.0%} of its training time"
    return "\n".join([*lines, "", f"Target for {num_draws} draws: {target}."])


if __name__ == "__main__":
    run(main)
