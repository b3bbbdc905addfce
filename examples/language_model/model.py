"""The model. To adopt a sampled loss in your own, `make_head` is all you need to read."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchsamp as ts

SAMPLED_LOSSES: dict[str, Callable[..., "Head"]] = {
    "sampled": ts.nn.SampledSoftmaxLoss,
    "nce": partial(ts.nn.NCELoss, log_normalizer=0.0),  # The initial bias is normalised already.
    "negative": ts.nn.NegativeSamplingLoss,
}
LOSSES = (*SAMPLED_LOSSES, "full")
NOISE_POWER = 0.75  # Flattens the frequencies, so that rare tokens are drawn too.


class FullSoftmaxLoss(nn.Module):
    """The head being replaced: a linear layer and cross-entropy over every class."""

    def __init__(self, in_features: int, num_classes: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(num_classes, in_features))
        self.bias = nn.Parameter(torch.empty(num_classes))

    def forward(self, hidden: Tensor, target: Tensor, *, generator: object = None) -> Tensor:
        logits = F.linear(hidden, self.weight, self.bias)
        return F.cross_entropy(logits.flatten(0, -2), target.flatten())

    def log_prob(self, hidden: Tensor) -> Tensor:
        return F.linear(hidden, self.weight, self.bias).log_softmax(-1)


Head = FullSoftmaxLoss | ts.nn.SampledSoftmaxLoss | ts.nn.NCELoss | ts.nn.NegativeSamplingLoss


def make_head(loss: str, width: int, counts: Tensor, num_samples: Any) -> Head:
    """Build the output layer and its loss, given how often each token occurs."""
    if loss == "full":
        return FullSoftmaxLoss(width, len(counts))
    sampler = ts.nn.UnigramSampler(counts, power=NOISE_POWER)
    return SAMPLED_LOSSES[loss](width, len(counts), num_samples, sampler=sampler, sparse=True)


class LanguageModel(nn.Module):
    """Embedding, LSTM and head. Calling it returns the loss: sampled in training, else exact."""

    def __init__(
        self, counts: Tensor, *, loss: str, width: int, num_samples: Any, bfloat16: bool = False
    ) -> None:
        super().__init__()
        self.uses_bfloat16 = bfloat16
        self.embedding = nn.Embedding(len(counts), width, sparse=True)
        self.lstm = nn.LSTM(width, width, batch_first=True)
        # Drawn before the head is built, so that one seed gives every head the same weights.
        weight = torch.empty(len(counts), width).uniform_(-(width**-0.5), width**-0.5)
        self.head = make_head(loss, width, counts, num_samples)

        # Every head starts as the unigram model. Negative sampling scores tokens against its
        # expected noise counts, which therefore come off its bias.
        with torch.no_grad():
            assert self.head.bias is not None
            self.head.weight.copy_(weight)
            self.head.bias.copy_((counts / counts.sum()).log())
            if isinstance(self.head, ts.nn.NegativeSamplingLoss):
                noise = counts**NOISE_POWER
                self.head.bias.sub_((num_samples * noise / noise.sum()).log())

    def encode(self, tokens: Tensor) -> Tensor:
        return self.lstm(self.embedding(tokens))[0]  # (batch, time, width)

    def forward(self, windows: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """The mean loss of predicting each token of ``windows`` (batch, time + 1) from its past."""
        hidden, is_cast = self.encode(windows[:, :-1]), self.uses_bfloat16 and self.training
        with torch.autocast(windows.device.type, torch.bfloat16) if is_cast else nullcontext():
            return self.head(hidden, windows[:, 1:], generator=generator)

    @torch.no_grad()
    def generate(self, prompt: Tensor, length: int, generator: torch.Generator) -> list[int]:
        """Continue ``prompt`` (time,) with draws from the exact next-token distribution."""
        tokens, state, generated = prompt, None, []
        for _ in range(length):
            hidden, state = self.lstm(self.embedding(tokens), state)  # (time, width)
            probabilities = self.head.log_prob(hidden[-1:])[0].exp()  # (vocabulary,)
            tokens = torch.multinomial(probabilities, 1, generator=generator)
            generated.append(int(tokens))
        return generated
