"""A small Llama under Trainer or TRL's SFTTrainer, with its own loss and patched. Linux only.

python -m benchmarks.studies.trainer [--trl]

Each run is a fresh process, and its memory is that process's peak resident size, torch included.
On a CPU, TRL's loss runs without its Triton kernels and is slow: allow --trl a quarter of an hour.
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
from transformers import (
    LlamaConfig,
    LlamaForCausalLM,
    PreTrainedTokenizerFast,
    Trainer,
    TrainerCallback,
    TrainingArguments,
)

import torchsamp as ts
from benchmarks.harness.memory import _status_bytes
from benchmarks.harness.report import environment, header
from benchmarks.topics._heads import zipf
from examples.command_line import positive_int

WORDS, SEQUENCES, LENGTH = 128_256, 8, 256
WARM_UP_STEPS = 2
OWN, PATCHED, WITHOUT_ROWS = "Its own loss", "Patched", "Patched, without exact rows"


class Clock(TrainerCallback):
    def __init__(self) -> None:
        self.times: list[float] = []

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self.times.append(time.perf_counter())


def make_trainer(model: Any, text: torch.Tensor, folder: str, options: argparse.Namespace) -> Any:
    settings = {
        "per_device_train_batch_size": SEQUENCES,
        "num_train_epochs": 1,
        "save_strategy": "no",
        "report_to": [],
        "use_cpu": True,
        "disable_tqdm": True,
    }
    if not options.trl:
        data = [{"input_ids": tokens, "labels": tokens} for tokens in text]
        return Trainer(model, TrainingArguments(folder, **settings), train_dataset=data)
    from datasets import Dataset
    from tokenizers import Tokenizer, models
    from trl import SFTConfig, SFTTrainer

    # TRL turns both of these on. They would slow both sides on a CPU without bf16 instructions.
    arguments = SFTConfig(folder, bf16=False, activation_checkpointing=False, **settings)
    words = Tokenizer(models.WordLevel({"end": 0}, "end"))
    return SFTTrainer(
        model,
        arguments,
        train_dataset=Dataset.from_dict({"input_ids": text.tolist()}),
        processing_class=PreTrainedTokenizerFast(tokenizer_object=words, eos_token="end"),
    )


def measure(run: str, options: argparse.Namespace) -> tuple[list[float], int]:
    """The seconds of each step after the warm-up, and the peak bytes."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 256, "intermediate_size": 688, "num_hidden_layers": 4}
    config = LlamaConfig(
        vocab_size=WORDS, num_attention_heads=4, tie_word_embeddings=not options.untied, **sizes
    )
    count = (WARM_UP_STEPS + options.steps) * SEQUENCES
    text = torch.multinomial(zipf(WORDS), count * LENGTH, replacement=True).view(count, LENGTH)
    with tempfile.TemporaryDirectory() as folder:
        trainer = make_trainer(LlamaForCausalLM(config), text, folder, options)
        if run != OWN:
            rows = {"exact_rows": 0} if run == WITHOUT_ROWS else {}
            ts.integrations.patch_trainer(trainer, options.num_samples, **rows)
        trainer.add_callback(clock := Clock())
        trainer.train()
    seconds = [end - start for start, end in pairwise(clock.times[WARM_UP_STEPS - 1 :])]
    return seconds, _status_bytes("VmHWM")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies.trainer", description=__doc__
    )
    parser.add_argument("--num-samples", type=positive_int, default=1024, help="default: 1024")
    parser.add_argument("--untied", action="store_true", help="give the output its own table")
    parser.add_argument("--trl", action="store_true", help="use SFTTrainer and its chunked loss")
    parser.add_argument("--steps", type=positive_int, default=5, help="timed in a run; default: 5")
    parser.add_argument("--rounds", type=positive_int, default=2, help="default: 2")
    options = parser.parse_args(arguments)
    steps: dict[str, list[float]] = {OWN: [], PATCHED: [], WITHOUT_ROWS: []}
    peak = dict.fromkeys(steps, 0.0)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for _ in range(options.rounds):  # in turns, so that drift reaches all
            for run in steps:
                seconds, size = pool.apply(measure, (run, options))
                steps[run] += seconds
                peak[run] = max(peak[run], size / 1e9)
    speed = {run: SEQUENCES * LENGTH / statistics.median(each) for run, each in steps.items()}
    print(f"\n{environment(torch.device('cpu'), ['transformers'] + ['trl'] * options.trl)}\n")
    print(header(("", "Tokens a second", "Peak memory")))
    for run in steps:
        print(f"| {run} | {speed[run]:,.0f} | {peak[run]:.2f} GB |")
    print(f"\nThe patch gives {speed[PATCHED] / speed[OWN]:.1f}x the speed (target: 5x),")
    target = "" if options.trl else " (target: 1/3)"  # TRL's own loss holds no logits
    print(f"in {peak[PATCHED] / peak[OWN]:.3f} of the memory{target}.")
    cost = speed[WITHOUT_ROWS] / speed[PATCHED] - 1
    print(f"Exact rows add {cost:.1%} to its step (target: at most 10%).")


if __name__ == "__main__":
    main()
