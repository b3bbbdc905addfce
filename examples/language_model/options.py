"""The command line."""

import argparse
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

import torch

from examples.command_line import (
    add_corpus_options,
    available_device,
    non_negative_int,
    plot_path,
    positive_float,
    positive_int,
    word_or_positive_int,
)
from examples.language_model.model import LOSSES
from examples.language_model.training import Settings


def add_training_options(parser: argparse.ArgumentParser, *, steps: int) -> None:
    """Add the options that the example and its benchmark have in common."""
    add_corpus_options(parser)
    for flag, kind, default, meaning in [
        ("--steps", positive_int, steps, "training steps in all"),
        ("--device", available_device, "cpu", "where to train"),
        ("--num-samples", word_or_positive_int("auto"), Settings.num_samples, "k, or auto"),
        ("--width", positive_int, Settings.width, "size of the embedding and the LSTM"),
        ("--batch-size", positive_int, Settings.batch_size, "sequences per step"),
        ("--context", positive_int, Settings.context, "tokens per sequence"),
        ("--learning-rate", positive_float, Settings.learning_rate, "of LazyAdamW"),
        ("--seed", non_negative_int, Settings.seed, "of weights, batches and candidates"),
    ]:
        parser.add_argument(
            flag, type=kind, default=default, help=f"{meaning} (default: {default})"
        )


def read_settings(options: argparse.Namespace, loss: str) -> Settings:
    if options.num_samples == "auto" and loss in ("nce", "negative"):
        raise ValueError(f"--num-samples auto needs --loss sampled, got {loss}")
    names = [f.name for f in fields(Settings) if f.name != "loss" and f.name in options]
    return Settings(loss=loss, **{name: getattr(options, name) for name in names})


def parse_options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m examples.language_model",
        description="Train an LSTM language model with a sampled loss or full softmax.",
    )
    add = parser.add_argument
    add("--loss", choices=LOSSES, default=Settings.loss, help="the head (default: %(default)s)")
    add_training_options(parser, steps=2000)
    add("--target-ess", type=positive_float, help="grow k to reach this effective sample size")
    add(
        "--max-samples",
        type=positive_int,
        default=Settings.max_samples,
        help="the most that k grows to (default: %(default)s)",
    )
    add("--bfloat16", action="store_true", help="train the head under bfloat16 autocast")
    add("--checkpoint", type=Path, help="save to this file, and resume from it if it exists")
    add(
        "--checkpoint-every",
        type=positive_int,
        default=200,
        help="steps between checkpoints (default: %(default)s)",
    )
    add(
        "--backend",
        default="gloo",
        help="under torchrun (default: gloo)",
    )
    add("--prompt", help="text to continue (default: some held-out text)")
    add("--plot", type=plot_path, help="save the training loss as .png, .svg or .pdf")

    options = parser.parse_args(arguments)
    if options.target_ess is not None and options.num_samples == "auto":
        parser.error("--target-ess and --num-samples auto both choose k; give one of them")
    if options.target_ess is not None and options.loss not in ("sampled", "nce"):
        # Negative sampling's scores are offset by log k, so they would shift as k grew.
        parser.error(f"--target-ess needs --loss sampled or nce, got {options.loss}")
    if options.bfloat16 and torch.device(options.device).type == "cpu" and _lacks_bfloat16():
        parser.error("--bfloat16 needs a GPU, or a CPU with AMX or AVX-512 BF16")
    return options


def _lacks_bfloat16() -> bool:
    if not hasattr(torch.cpu, "get_capabilities"):  # as in torch 2.9
        return not (torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())
    return not any(map(torch.cpu.get_capabilities().get, ["amx_bf16", "avx512_bf16"]))
