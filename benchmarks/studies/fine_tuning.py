"""Continues a trained Llama with its own loss and patched, and compares exact perplexities.

python -m benchmarks.studies.fine_tuning --data BOOKS
"""

import argparse
import copy
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import LlamaConfig, LlamaForCausalLM

import torchsamp as ts
from benchmarks.harness.report import header
from examples.command_line import positive_int, run
from examples.corpus import load_corpus
from examples.language_model.training import split_windows

WORDS, CONTEXT, BATCH_SIZE = 10_000, 32, 32
PRETRAINING_RATE, TUNING_RATE = 5e-3, 5e-4


def train(model: Any, windows: Tensor, steps: int, rate: float, seed: int) -> Iterator[int]:
    """Yields the number of steps done. The learning rate falls linearly to 0."""
    generator = torch.Generator().manual_seed(seed)
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    for step in range(steps):
        tokens = windows[torch.randint(len(windows), (BATCH_SIZE,), generator=generator)]
        optimizer.zero_grad()
        model.train()(tokens, labels=tokens).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.param_groups[0]["lr"] = rate * (1 - step / steps)
        optimizer.step()
        yield step + 1


@torch.no_grad()
def perplexity(model: Any, windows: Tensor) -> float:
    losses = [
        model.eval()(each, labels=each).loss * len(each) for each in windows.split(BATCH_SIZE)
    ]
    return math.exp(sum(losses) / len(windows))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies.fine_tuning", description=__doc__
    )
    parser.add_argument("--data", type=Path, required=True, help="a text file or a folder")
    for flag, default in ("--pretraining-steps", 3000), ("--steps", 300), ("--num-samples", 256):
        parser.add_argument(flag, type=positive_int, default=default, help=f"default: {default}")
    options = parser.parse_args(arguments)
    windows, held_out = split_windows(load_corpus(options.data).ids.clamp(max=WORDS - 1), CONTEXT)

    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2}
    config = LlamaConfig(vocab_size=WORDS, num_attention_heads=2, tie_word_embeddings=True, **sizes)
    trained = LlamaForCausalLM(config)
    for _ in train(trained, windows, options.pretraining_steps, PRETRAINING_RATE, seed=0):
        pass
    print(f"Perplexity before fine-tuning: {perplexity(trained, held_out):.2f}\n")

    patch, k = ts.integrations.patch_transformers, options.num_samples
    variants: dict[str, Callable[[Any], Any]] = {
        "Its own": lambda model: model,
        "Patched": lambda model: patch(model, k),
        "Patched, with a new `AdaptiveUnigramSampler`": lambda model: patch(
            model, k, sampler=ts.nn.AdaptiveUnigramSampler(WORDS)
        ),
    }
    marks = sorted({min(mark, options.steps) for mark in (3, 10, 50, options.steps)})
    print(header(("Loss", *(f"Step {mark}" for mark in marks))))
    for name, prepare in variants.items():
        model = prepare(copy.deepcopy(trained))
        steps = train(model, windows, options.steps, TUNING_RATE, seed=1)
        cells = [f"{perplexity(model, held_out):.2f}" for step in steps if step in marks]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    run(main)
