"""Caches the set-up of repeated draws on an accelerator, where it waits often for the device."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.parameters import as_tensor
from torchsamp._core.quirks.watch import Watch
from torchsamp._core.random.noise import Generator

# Given a count and a generator, returns that many paths. It reads nothing back from the device.
Plan = Callable[[int, Generator], Tensor]


class KeptPlan:
    """A plan, and a record of the values that it was made from."""

    def __init__(self, plan: Plan, settings: Any, values: Sequence[Any]) -> None:
        self.plan, self._settings = plan, settings
        self._copies = [_copy(each) for each in values]
        self._watches = [Watch() for _ in values]
        self._watch(values)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copied or pickled process makes a new plan

    def matches(self, settings: Any, values: Sequence[Any], trusts_versions: bool) -> bool:
        """Whether the plan was made from these settings and values.

        Comparing tensors that are on an accelerator waits for it once.
        """
        if settings != self._settings or len(values) != len(self._copies):
            return False
        pending = []
        for value, before, watch in zip(values, self._copies, self._watches, strict=True):
            # Fused optimisers may change a parameter without raising its version counter.
            is_trusted = trusts_versions and isinstance(value, Tensor) and not value.requires_grad
            if is_trusted and watch.is_unchanged(value):
                continue
            now = value.detach() if isinstance(value, Tensor) else _copy(value)
            if (now.shape, now.dtype, now.device) != (before.shape, before.dtype, before.device):
                return False
            if not now.is_cpu:
                pending.append((now == before).all())
            elif not now.equal(before):
                return False
        if pending and not torch.stack(pending).all():
            return False
        self._watch(values)
        return True

    def _watch(self, values: Sequence[Any]) -> None:
        for watch, value in zip(self._watches, values, strict=True):
            if isinstance(value, Tensor):
                watch.note(value)


def is_comparable(value: Any) -> bool:
    """Whether ``value`` is a tensor, or numbers on the host."""
    if isinstance(value, (list, tuple)):
        return not any(isinstance(each, Tensor) or not is_comparable(each) for each in value)
    return not callable(value)


def _copy(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach().clone()
    return as_tensor("a value", value, torch.float64, "cpu")
