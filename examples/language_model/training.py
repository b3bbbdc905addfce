"""Batches, the training step and exact evaluation."""

import math
import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

import torchsamp as ts
from examples.corpus import Corpus
from examples.language_model import ranks
from examples.language_model.model import FullSoftmaxLoss, LanguageModel

HELD_OUT_SHARE = 0.05
MAX_HELD_OUT_TOKENS = 20_480  # Exact evaluation pays for the whole vocabulary on every token.
MAX_GRADIENT_NORM = 1.0
STEPS_BETWEEN_GROWTH = 25
# Independent random streams under one seed.
WEIGHTS, ORDER, CANDIDATES, PROBE, TEXT = range(5)


@dataclass(frozen=True)
class Settings:
    """All that decides a run's result, besides the corpus and the number of steps."""

    loss: str = "sampled"
    num_samples: int | str = 512
    target_ess: float | None = None
    max_samples: int = 8192
    width: int = 128
    batch_size: int = 32
    context: int = 32
    learning_rate: float = 0.005
    seed: int = 0


def split_windows(ids: Tensor, context: int) -> tuple[Tensor, Tensor]:
    """Cut ``ids`` into training and held-out rows of ``context + 1``, sharing no target.

    The held-out rows are evenly spaced, so they represent every file of a folder.
    """
    if len(ids) <= 2 * context:
        raise ValueError(
            f"the text is too short: it has {len(ids)} tokens, and training and evaluating with "
            f"--context {context} take at least {2 * context + 1}"
        )
    windows = ids.unfold(0, context + 1, context)
    count = max(1, min(int(HELD_OUT_SHARE * len(windows)), MAX_HELD_OUT_TOKENS // context))
    is_held_out = torch.zeros(len(windows), dtype=torch.bool)
    is_held_out[torch.arange(1, count + 1) * len(windows) // count - 1] = True
    return windows[~is_held_out], windows[is_held_out]


class Trainer:
    """A model, its optimiser and its progress.

    Batches and candidates depend on the seed and the step's number alone. So all heads see the
    same batches, and a resumed run needs no saved random state. Under torchrun the ranks share out
    each batch, so their number changes the result by rounding only.
    """

    def __init__(
        self,
        corpus: Corpus,
        settings: Settings,
        device: torch.device | str = "cpu",
        bfloat16: bool = False,
    ) -> None:
        self.corpus, self.settings, self.device = corpus, settings, torch.device(device)
        self.training_windows, self.held_out_windows = split_windows(corpus.ids, settings.context)
        self.losses: list[float] = []
        self.step_seconds: list[float] = []
        self._epoch, self._order = -1, torch.empty(0)

        num_classes = len(corpus.vocabulary)
        if num_classes < 2:
            raise ValueError(
                f"the text has one distinct token, {corpus.vocabulary[0]!r}, and so nothing to "
                "predict; use more varied text or a lower --min-count"
            )
        # The extra count keeps tokens that occur only in held-out text possible.
        counts = self.training_windows[:, 1:].flatten().bincount(minlength=num_classes) + 1
        k = settings.num_samples
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self._seed(WEIGHTS, 0))
            self.model = LanguageModel(
                counts,
                loss=settings.loss,
                width=settings.width,
                num_samples=k if isinstance(k, str) else min(k, num_classes),
                bfloat16=bfloat16,
            ).to(self.device)
        if isinstance(self.model.head, ts.nn.SampledSoftmaxLoss):
            self.model.head.max_samples = settings.max_samples

        batch_size = min(settings.batch_size, len(self.training_windows))
        if batch_size < ranks.count():
            raise ValueError(
                f"a batch has {batch_size} sequences, too few for {ranks.count()} processes; "
                "raise --batch-size or use more text"
            )
        self._replica: torch.nn.Module = self.model
        if ranks.count() > 1:
            self._replica = DistributedDataParallel(self.model)
            # A sampled head would do this itself, but under full softmax the embedding needs it.
            ts.distributed.exchange_sparse_gradients(self._replica)

        self.optimizer = ts.optim.LazyAdamW(
            self.model.parameters(),
            settings.learning_rate,
            weight_decay=0,
            max_grad_norm=MAX_GRADIENT_NORM,
        )

    @property
    def steps_done(self) -> int:
        return len(self.losses)

    @property
    def num_samples(self) -> int | None:
        """The current number of negatives, or ``None`` for full softmax."""
        head = self.model.head
        return None if isinstance(head, FullSoftmaxLoss) else head.num_samples

    def step(self) -> float:
        """Train on the next batch and return its loss."""
        start = time.perf_counter()
        batch = self.batch(self.steps_done)
        if self.steps_done % STEPS_BETWEEN_GROWTH == 0:
            self._grow_num_samples(batch)

        self.model.train()
        self.model.zero_grad()
        share = batch[ranks.index() :: ranks.count()]
        # DDP averages over ranks, so each is weighted by its part of the batch.
        weight = ranks.count() * len(share) / len(batch)
        loss = weight * self._replica(share, self._generator(CANDIDATES))
        loss.backward()
        self.optimizer.step()

        value = ranks.mean(loss)  # Waits for the device, so the time below is the whole step's.
        if not math.isfinite(value):
            raise ValueError(
                f"the loss is {value} at step {self.steps_done + 1}; lower --learning-rate"
            )
        self.losses.append(value)
        self.step_seconds.append(time.perf_counter() - start)
        return value

    def batch(self, step: int) -> Tensor:
        """The windows of a step. Each epoch visits the training windows in a new order."""
        size = min(self.settings.batch_size, len(self.training_windows))
        epoch, index = divmod(step, len(self.training_windows) // size)
        if epoch != self._epoch:
            generator = torch.Generator().manual_seed(self._seed(ORDER, epoch))
            self._order = torch.randperm(len(self.training_windows), generator=generator)
            self._epoch = epoch
        return self.training_windows[self._order[index * size : (index + 1) * size]].to(self.device)

    @torch.no_grad()
    def perplexity(self) -> float:
        """The exact perplexity of the held-out text: in ``eval()`` no head samples."""
        self.model.eval()
        batches = self.held_out_windows.to(self.device).split(self.settings.batch_size)
        total = torch.stack([self.model(batch) * len(batch) for batch in batches]).sum()
        return (total / len(self.held_out_windows)).exp().item()

    def generate(self, prompt: list[int], length: int) -> list[int]:
        self.model.eval()
        tokens = torch.tensor(prompt, device=self.device)
        return self.model.generate(tokens, length, self._generator(TEXT))

    @torch.no_grad()
    def _grow_num_samples(self, batch: Tensor) -> None:
        """Double k if the batch's mean effective sample size is under the target."""
        head, target = self.model.head, self.settings.target_ess
        if target is None or isinstance(head, FullSoftmaxLoss):
            return
        limit = min(self.settings.max_samples, len(self.corpus.vocabulary))
        if head.num_samples >= limit:
            return
        hidden = self.model.encode(batch[:, :-1])
        if head.effective_sample_size(hidden, generator=self._generator(PROBE)).mean() < target:
            head.num_samples = min(2 * head.num_samples, limit)

    def _generator(self, stream: int) -> torch.Generator:
        return torch.Generator(self.device).manual_seed(self._seed(stream, self.steps_done))

    def _seed(self, stream: int, index: int) -> int:
        return int(np.random.SeedSequence([self.settings.seed, stream, index]).generate_state(1)[0])
