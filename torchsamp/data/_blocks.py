"""Rows of weights or logits, checked and summed in blocks.

A draw picks a block by its total, and then an item inside it. So k draws from n weights read them
in one pass of plain sums, and do all other work on about sqrt(n k) numbers.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_values, check_weights
from torchsamp._core.arguments.precision import widened, working_dtype
from torchsamp._core.random.chunks import chunk_limit

_SMALLEST_BLOCK = 8
_PIECE = 1 << 20  # numbers summed at once, which bounds the copies of half precision and logits


def block_size(num_items: int, num_draws: int) -> int:
    """The power of two that balances the two stages, or 1 where blocks would not pay."""
    size = 1 << math.isqrt(num_items // max(1, num_draws)).bit_length() >> 1
    return size if size >= _SMALLEST_BLOCK else 1


class Blocks:
    """A matrix of weights or logits, with each row cut into blocks of ``size`` items.

    Attributes:
        log_totals: The log weight of each block. Like those of `log_weights`, these are float64
            where the device has it, and a row's logits are measured from their largest.
    """

    def __init__(self, values: Tensor, are_logits: bool, size: int) -> None:
        self.values, self.are_logits, self.size = values, are_logits, size
        if are_logits:
            self._largest = widened(values.amax(1, keepdim=True).to(working_dtype(values.dtype)))
            if not self._largest.isfinite().all():
                check_values("logits", values, values < math.inf, "finite or -inf")
                raise ValueError("logits must have a finite entry in each row, got only -inf")
        self.log_totals = self._log(values) if size == 1 else self._log_totals()
        if not are_logits and not (values.amin() >= 0) & self.log_totals.amax(1).isfinite().all():
            check_weights("weights", values)
            self.size, self.log_totals = 1, self._log(values)  # they are valid, so a sum overflowed

    def log_weights(self, blocks: Tensor) -> Tensor:
        """Those of the items in ``blocks``, whose first axis is the row, along a new last axis."""
        items = blocks[..., None] * self.size + torch.arange(self.size, device=blocks.device)
        last = self.values.shape[1] - 1
        logs = self._log(self.values.gather(1, items.flatten(1).clamp(max=last)))
        return logs.view(items.shape).masked_fill_(items > last, -math.inf)

    def _log(self, values: Tensor) -> Tensor:
        values = widened(values.to(working_dtype(values.dtype)))
        return values - self._largest if self.are_logits else values.log()

    def _log_totals(self) -> Tensor:
        if not self.are_logits:
            return self._log(self._reduce(lambda blocks: blocks.sum(2)))
        peaks, sums = self._reduce(_peaks_and_sums).unbind(2)
        return self._log(peaks) + widened(sums).log()

    def _reduce(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """``function`` of pieces of shape (rows, blocks, items), joined along the first two."""
        limit, length = chunk_limit(self.values.device, _PIECE), self.values.shape[1]
        dtype, whole = working_dtype(self.values.dtype), length - length % self.size
        if dtype == self.values.dtype and not self.are_logits:  # nothing is copied
            limit = self.values.numel()
        width = max(1, limit // self.size) * self.size
        results = []
        for rows in self.values.split(max(1, limit // length)):
            pieces = [
                each.unflatten(1, (-1, self.size)) for each in rows[:, :whole].split(width, 1)
            ]
            if whole < length:
                pieces.append(rows[:, None, whole:])
            results.append(torch.cat([function(each.to(dtype)) for each in pieces], 1))
        return torch.cat(results)


def _peaks_and_sums(logits: Tensor) -> Tensor:
    """Each block's largest logit, and its weights' sum on that scale, so that none underflows."""
    peaks = logits.amax(2, keepdim=True).clamp_(min=torch.finfo(logits.dtype).min)
    return torch.cat([peaks, (logits - peaks).exp_().sum(2, keepdim=True)], 2)
