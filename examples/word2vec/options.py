"""The command line."""

import argparse
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

from examples.command_line import add_corpus_options, non_negative_int, positive_int
from examples.word2vec.training import Settings


def fraction(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be above 0 and at most 1, got {text!r}")


def make_parser(module: str, description: str) -> argparse.ArgumentParser:
    """A parser of the options that the example and its benchmark have in common."""
    parser = argparse.ArgumentParser(
        prog=f"python -m {module}",
        description=description,
        conflict_handler="resolve",  # --min-count has its own meaning and default here.
    )
    add_corpus_options(parser)
    for flag, kind, default, meaning in [
        ("--min-count", positive_int, 5, "rarer words are dropped"),
        ("--width", positive_int, Settings.width, "size of a word's vector"),
        ("--window", positive_int, Settings.window, "the most context words on either side"),
        ("--num-samples", positive_int, Settings.num_samples, "negatives per pair, k"),
        ("--subsample", fraction, Settings.subsample, "thins frequent words; 1 keeps them all"),
        ("--epochs", positive_int, Settings.epochs, "passes over the corpus"),
        ("--learning-rate", fraction, Settings.learning_rate, "at the start; falls linearly to 0"),
        ("--batch-size", positive_int, Settings.batch_size, "the most centre words per step"),
        ("--seed", non_negative_int, Settings.seed, "of weights, batches and negatives"),
        ("--neighbours", positive_int, 6, "how many to print for each word"),
    ]:
        parser.add_argument(
            flag, type=kind, default=default, help=f"{meaning} (default: {default})"
        )
    parser.add_argument(
        "--words", nargs="+", help="whose neighbours to print (default: some frequent words)"
    )
    return parser


def read_settings(options: argparse.Namespace) -> Settings:
    return Settings(**{field.name: getattr(options, field.name) for field in fields(Settings)})


def parse_options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = make_parser("examples.word2vec", "Train skip-gram vectors with negative sampling.")
    parser.add_argument(
        "--output", type=Path, default="vectors.txt", help="file to write (default: %(default)s)"
    )
    options = parser.parse_args(arguments)
    if options.data and options.output.resolve().is_relative_to(options.data.resolve()):
        parser.error(
            f"--output {options.output} would overwrite or join the corpus in --data "
            f"{options.data}; choose a file outside it"
        )
    return options
