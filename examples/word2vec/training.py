"""Skip-gram with negative sampling (Mikolov et al. 2013), in batches of sparse updates."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from tqdm import tqdm

import torchsamp as ts
from examples.corpus import Corpus

PADDING = -100
STEP_SIZE = 0.6  # For each unit of learning rate, so that word2vec's usual 0.025 suits Adam too.
MIN_STEPS_PER_EPOCH = 32  # A tiny corpus in one batch would get too few steps to learn from.
MAX_STEP_NUMBERS = 3 * 2**28


@dataclass(frozen=True)
class Settings:
    width: int = 100
    window: int = 5
    num_samples: int = 5
    subsample: float = 1e-3
    epochs: int = 3
    learning_rate: float = 0.025
    batch_size: int = 3072
    seed: int = 0

    def __post_init__(self) -> None:
        numbers = self.batch_size * (2 * self.window + self.num_samples) * self.width
        if numbers > MAX_STEP_NUMBERS:
            raise ValueError(
                f"--batch-size * (2 * --window + --num-samples) * --width must be at most "
                f"{MAX_STEP_NUMBERS:,} for a step to fit in memory, got {numbers:,}"
            )
        if self.seed >= 2**64:
            raise ValueError(f"--seed must be below 2^64, got {self.seed}")


class SkipGram(nn.Module):
    """Predicts the words around a centre word from that word's vector."""

    def __init__(self, counts: Tensor, settings: Settings, generator: torch.Generator) -> None:
        super().__init__()
        self.embedding = nn.Embedding(len(counts), settings.width, sparse=True)
        self.head = ts.nn.NegativeSamplingLoss(
            settings.width,
            len(counts),
            settings.num_samples,
            sampler=ts.nn.UnigramSampler(counts, power=0.75),
            bias=False,
            sparse=True,
            per_example=True,
            ignore_index=PADDING,
            reduction="none",
        )
        bound = 1 / settings.width
        nn.init.uniform_(self.embedding.weight, -bound, bound, generator=generator)
        nn.init.zeros_(self.head.weight)

    def forward(self, centres: Tensor, contexts: Tensor, generator: torch.Generator) -> Tensor:
        """The loss summed over all (centre, context) pairs; a centre's pairs share negatives."""
        per_pair = self.head(self.embedding(centres), contexts, generator=generator)  # (N,)
        return (per_pair * (contexts != PADDING).sum(1)).sum()


def train(corpus: Corpus, settings: Settings, *, progress: bool = False) -> tuple[Tensor, float]:
    """Return the (V, width) word vectors, and the mean loss per pair in the last epoch with any."""
    generator = torch.Generator().manual_seed(settings.seed)
    counts = corpus.ids.bincount()
    keep = keep_probability(counts, settings.subsample)[corpus.ids]
    model = SkipGram(counts, settings, generator)
    # Dividing by each word's typical gradient keeps a frequent word from overshooting, though
    # it gets hundreds of updates in a batch, all computed at the same point.
    optimizer = ts.optim.LazyAdamW(
        model.parameters(), betas=(0, 0.99), weight_decay=0, rowwise=True
    )
    mean_loss = None
    # Once it has freed a block this large, glibc keeps the pages of a step's buffers for the next.
    torch.empty(31 * 2**20, dtype=torch.uint8)

    total = settings.epochs * len(corpus.ids)
    with tqdm(total=total, unit="word", unit_scale=True, disable=not progress) as bar:
        for epoch in range(settings.epochs):
            text = corpus.ids[torch.rand(len(keep), generator=generator) < keep]
            if len(text) < 2:
                continue
            done, pairs, total_loss = 0, 0, 0.0
            for centres, contexts in batches(text, settings, generator):
                loss = model(centres, contexts, generator)
                optimizer.zero_grad()
                loss.backward()
                remaining = 1 - (epoch + done / len(text)) / settings.epochs
                optimizer.param_groups[0]["lr"] = STEP_SIZE * settings.learning_rate * remaining
                optimizer.step()

                done += len(centres)
                pairs += int((contexts != PADDING).sum())
                total_loss += loss.item()
                mean_loss = total_loss / pairs
                bar.set_postfix_str(f"loss {mean_loss:.3f}", refresh=False)
                bar.update(epoch * len(keep) + len(keep) * done // len(text) - bar.n)

    if mean_loss is None:
        raise ValueError(
            f"--subsample {settings.subsample:g} left no pair among the {len(keep):,} words; "
            "raise it (1 keeps every word) or choose longer --data"
        )
    return model.embedding.weight.detach(), mean_loss


def keep_probability(counts: Tensor, threshold: float) -> Tensor:
    """The chance that an occurrence survives subsampling, as in word2vec's C code and gensim."""
    ratio = threshold * counts.sum() / counts
    return (ratio.sqrt() + ratio).clamp(max=1)


def batches(
    text: Tensor, settings: Settings, generator: torch.Generator
) -> Iterator[tuple[Tensor, Tensor]]:
    """Every word once, in random order, as (N,) centres and their (N, 2 reach) contexts."""
    window = settings.window
    padded = nn.functional.pad(text, (window, window), value=PADDING)
    size = max(1, min(settings.batch_size, len(text) // MIN_STEPS_PER_EPOCH))
    for positions in torch.randperm(len(text), generator=generator).split(size):
        # A random reach favours near words. One for the batch leaves padding only at the ends.
        reach = int(torch.randint(1, window + 1, (), generator=generator))
        offsets = torch.cat([torch.arange(-reach, 0), torch.arange(1, reach + 1)])
        yield text[positions], padded[positions[:, None] + window + offsets]
