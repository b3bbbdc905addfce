"""Fine-tunes a small Llama on a new domain, with its own loss and patched with "auto".

python -m benchmarks.studies.fine_tuning --books FOLDER

One pair of corpora is the top level of Python's standard library, then its asyncio package. The
other is Jane Austen's novels, then Shakespeare's plays, from a folder with NLTK's Gutenberg
selection. Perplexities are exact, on held-out text, as a mean and a range over the seeds.
"""

import argparse
import copy
import math
import re
import statistics
import sysconfig
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import LlamaConfig, LlamaForCausalLM

import torchsamp as ts
from benchmarks.harness.report import environment, header, line
from examples.command_line import positive_int, run

WORDS, CONTEXT, BATCH_SIZE, HELD_OUT_WINDOWS = 8_000, 32, 6, 240
PRETRAINING_RATE, TUNING_RATE = 5e-3, 1e-3
OWN = "Its own"
LOSSES: dict[str, dict[str, Any] | None] = {
    OWN: None,
    "Patched": {},
    "Patched, `exact_rows=0`": {"exact_rows": 0},
}


class Corpus(NamedTuple):
    windows: Tensor
    held_out: Tensor


def read_pair(*domains: list[Path]) -> list[Corpus]:
    """The corpora in one vocabulary, which like a tokeniser's covers both."""
    texts = [
        re.findall(r"\w+|[^\w\s]", " ".join(path.read_text("utf-8", "replace") for path in paths))
        for paths in domains
    ]
    shares: Counter[str] = Counter()
    for text in texts:
        shares.update({word: count / len(text) for word, count in Counter(text).items()})
    ids = {word: index for index, (word, _) in enumerate(shares.most_common(WORDS - 1))}
    corpora = []
    for text in texts:
        windows = torch.tensor([ids.get(word, WORDS - 1) for word in text])
        windows = windows.unfold(0, CONTEXT, CONTEXT)
        order = torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))
        corpora.append(Corpus(windows[order[HELD_OUT_WINDOWS:]], windows[order[:HELD_OUT_WINDOWS]]))
    return corpora


def new_model(tied: bool) -> Any:
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1}
    config = LlamaConfig(vocab_size=WORDS, num_attention_heads=2, tie_word_embeddings=tied, **sizes)
    return LlamaForCausalLM(config)


def trained(start: Any, loss: str, corpus: Corpus, steps: int, rate: float, seed: int) -> Any:
    """A copy of ``start`` after AdamW steps. The learning rate falls linearly to 0."""
    model = copy.deepcopy(start).train()
    if (options := LOSSES[loss]) is not None:
        ts.integrations.patch_transformers(model, "auto", **options)
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    torch.manual_seed(seed)
    for step, rows in enumerate(torch.randint(len(corpus.windows), (steps, BATCH_SIZE))):
        tokens = corpus.windows[rows]
        model(tokens, labels=tokens, use_cache=False).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.param_groups[0]["lr"] = rate * (1 - step / steps)
        optimizer.step()
        optimizer.zero_grad()
    return ts.integrations.unpatch_transformers(model)


@torch.no_grad()
def perplexity(model: Any, corpus: Corpus) -> float:
    batches = corpus.held_out.split(BATCH_SIZE)
    total = sum(model.eval()(each, labels=each).loss * len(each) for each in batches)
    return math.exp(total / len(corpus.held_out))


def cell(values: list[float], own: list[float]) -> str:
    """The mean perplexity, and how far each seed's lies from that with the model's own loss."""
    mean = f"{statistics.mean(values):.1f}"
    if values is own:
        return mean
    gaps = [value / base - 1 for value, base in zip(values, own, strict=True)]
    spread = f"{min(gaps):+.1%} to {max(gaps):+.1%}" if len(gaps) > 1 else f"{gaps[0]:+.1%}"
    return f"{mean} ({spread})"


def compare(name: str, old: Corpus, new: Corpus, tied: bool, options: argparse.Namespace) -> None:
    start, results = new_model(tied), {}
    for loss in LOSSES:
        scratch = trained(start, loss, old, options.pretraining_steps, PRETRAINING_RATE, seed=0)
        if loss == OWN:
            pretrained = scratch
        # Turning exact rows off shows what they are for, which one seed does well enough.
        seeds = range(1, 1 + (1 if LOSSES[loss] else options.seeds))
        tuned = [trained(pretrained, loss, new, options.steps, TUNING_RATE, seed) for seed in seeds]
        results[loss] = [[perplexity(model, corpus) for model in tuned] for corpus in (new, old)]
        results[loss].append([perplexity(scratch, old)])
        pairs = zip(results[loss], results[OWN], strict=True)
        cells = [cell(values, own if loss == OWN else own[: len(values)]) for values, own in pairs]
        print(line((name, "tied" if tied else "untied", loss, *cells)), flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies.fine_tuning", description=__doc__
    )
    parser.add_argument("--books", "--data", type=Path, required=True, help="a folder of books")
    for flag, default in ("--pretraining-steps", 600), ("--steps", 300), ("--seeds", 3):
        parser.add_argument(flag, type=positive_int, default=default, help=f"default: {default}")
    options = parser.parse_args(arguments)
    library = Path(sysconfig.get_path("stdlib"))
    pairs = {
        "Standard library, then asyncio": [(library, "*.py"), (library, "asyncio/*.py")],
        "Austen, then Shakespeare": [(options.books, "austen-*"), (options.books, "shakespeare-*")],
    }
    for folder, pattern in (each for pair in pairs.values() for each in pair):
        if not any(folder.glob(pattern)):
            raise ValueError(f"{folder} has no files that match {pattern}")
    print(f"{environment(torch.device('cpu'), ['transformers'])}\n")
    print(header(("Corpora", "Table", "Loss", "New domain", "Old domain", "Old, from scratch")))
    for name, pair in pairs.items():
        old, new = read_pair(*(sorted(folder.glob(pattern)) for folder, pattern in pair))
        for tied in True, False:
            compare(name, old, new, tied, options)


if __name__ == "__main__":
    run(main)
