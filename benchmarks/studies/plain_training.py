"""Held-out perplexity of the sampled loss with LazyAdamW against cross_entropy with torch's AdamW.

Both train the example language model from the same weights, on the same batches, with the same
clipping and weight decay and a learning rate that falls linearly to 0. Each gets its own best rate,
found on the first seed by doubling or halving --learning-rate until the perplexity rises.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from statistics import fmean

import torch
from tqdm import trange

import torchsamp as ts
from benchmarks.harness.report import header
from examples.command_line import positive_int, run
from examples.corpus import Corpus, load_corpus
from examples.language_model.options import add_training_options, read_settings
from examples.language_model.training import MAX_GRADIENT_NORM, Settings, Trainer

TITLES = {"full": "`cross_entropy`, `AdamW`", "sampled": "Sampled softmax, `LazyAdamW`"}
WEIGHT_DECAY = 0.01


def make_trainer(corpus: Corpus, settings: Settings, device: torch.device) -> Trainer:
    trainer = Trainer(corpus, settings, device)
    parameters, rate = list(trainer.model.parameters()), settings.learning_rate
    if settings.loss == "sampled":
        trainer.optimizer = ts.optim.LazyAdamW(
            parameters, rate, weight_decay=WEIGHT_DECAY, max_grad_norm=MAX_GRADIENT_NORM
        )
        return trainer

    def clip(*_: object) -> None:
        torch.nn.utils.clip_grad_norm_(parameters, MAX_GRADIENT_NORM)

    trainer.model.embedding.sparse = False
    optimizer = torch.optim.AdamW(parameters, rate, weight_decay=WEIGHT_DECAY, fused=True)
    optimizer.register_step_pre_hook(clip)
    trainer.optimizer = optimizer  # type: ignore[assignment]
    return trainer


def final_perplexity(
    corpus: Corpus, options: argparse.Namespace, loss: str, seed: int, rate: float
) -> float:
    settings = replace(read_settings(options, loss), seed=seed, learning_rate=rate)
    trainer = make_trainer(corpus, settings, options.device)
    for step in trange(options.steps, desc=loss, mininterval=5, leave=False):
        trainer.optimizer.param_groups[0]["lr"] = rate * (1 - step / options.steps)
        trainer.step()
    perplexity, k = trainer.perplexity(), trainer.num_samples
    print(f"{loss}, seed {seed}, rate {rate:g}, k = {k}: {perplexity:.2f}", flush=True)
    return perplexity


def best_rate(score: Callable[[float], float], rate: float) -> float:
    """A rate that scores no higher than its half and its double."""
    for factor in (2, 0.5):
        while score(rate * factor) < score(rate):
            rate *= factor
    return rate


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies.plain_training", description=__doc__
    )
    add_training_options(parser, steps=800)
    parser.add_argument("--seeds", type=positive_int, default=3, help="how many (default: 3)")
    options = parser.parse_args(arguments)
    corpus = load_corpus(options.data, encoding=options.encoding, min_count=options.min_count)
    print(f"{len(corpus.ids):,} tokens of {len(corpus.vocabulary):,} types", flush=True)

    lines = [header(("Training", "Learning rate", "Perplexity by seed", "Mean"))]
    for loss, title in TITLES.items():
        score = cache(partial(final_perplexity, corpus, options, loss))
        rate = best_rate(partial(score, options.seed), options.learning_rate)
        scores = [score(options.seed + offset, rate) for offset in range(options.seeds)]
        by_seed = ", ".join(f"{each:.1f}" for each in scores)
        lines.append(f"| {title} | {rate:g} | {by_seed} | {fmean(scores):.1f} |")
    print("\n".join(lines))


if __name__ == "__main__":
    run(main)
