"""A small Llama under Hugging Face's Trainer, with its own loss and patched. Linux only.

python -m benchmarks.studies.trainer

Each run is a fresh process, and its memory is that process's peak resident size, torch included.
"""

import argparse
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, TrainerCallback, TrainingArguments

import torchsamp as ts
from benchmarks.harness.memory import _status_bytes
from benchmarks.harness.report import environment, header
from benchmarks.topics._heads import zipf
from examples.command_line import positive_int

WORDS, SEQUENCES, LENGTH = 128_256, 8, 256
WARM_UP_STEPS, STEPS, ROUNDS = 2, 5, 2


class Clock(TrainerCallback):
    def __init__(self) -> None:
        self.times: list[float] = []

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self.times.append(time.perf_counter())


def measure(num_samples: int | None, tied: bool) -> tuple[list[float], int]:
    """The seconds of each step after the warm-up, and the peak bytes."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 256, "intermediate_size": 688, "num_hidden_layers": 4}
    config = LlamaConfig(vocab_size=WORDS, num_attention_heads=4, tie_word_embeddings=tied, **sizes)
    model = LlamaForCausalLM(config)
    if num_samples is not None:
        ts.integrations.patch_transformers(model, num_samples)
    count = (WARM_UP_STEPS + STEPS) * SEQUENCES
    text = torch.multinomial(zipf(WORDS), count * LENGTH, replacement=True).view(count, LENGTH)
    with tempfile.TemporaryDirectory() as folder:
        arguments = TrainingArguments(
            folder,
            per_device_train_batch_size=SEQUENCES,
            num_train_epochs=1,
            save_strategy="no",
            report_to=[],
            use_cpu=True,
            disable_tqdm=True,
        )
        data = [{"input_ids": tokens, "labels": tokens} for tokens in text]
        Trainer(model, arguments, train_dataset=data, callbacks=[clock := Clock()]).train()
    seconds = [end - start for start, end in pairwise(clock.times[WARM_UP_STEPS - 1 :])]
    return seconds, _status_bytes("VmHWM")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies.trainer", description=__doc__
    )
    parser.add_argument("--num-samples", type=positive_int, default=1024, help="default: 1024")
    parser.add_argument("--untied", action="store_true", help="give the output its own table")
    options = parser.parse_args(arguments)
    runs: dict[int | None, list[tuple[list[float], int]]] = {None: [], options.num_samples: []}
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for _ in range(ROUNDS):  # in turns, so that drift reaches both
            for num_samples, results in runs.items():
                results.append(pool.apply(measure, (num_samples, not options.untied)))
    own, patched = (
        (
            SEQUENCES
            * LENGTH
            / statistics.median(step for seconds, _ in results for step in seconds),
            max(peak for _, peak in results) / 1e9,
        )
        for results in runs.values()
    )
    print(f"\n{environment(torch.device('cpu'), ['transformers'])}\n")
    print(header(("", "Its own loss", "Patched", "Ratio", "Target")))
    print(
        f"| Tokens a second | {own[0]:,.0f} | {patched[0]:,.0f} | {patched[0] / own[0]:.1f}x | 5x |"
    )
    print(
        f"| Peak memory | {own[1]:.2f} GB | {patched[1]:.2f} GB | {patched[1] / own[1]:.3f} | 1/3 |"
    )


if __name__ == "__main__":
    main()
