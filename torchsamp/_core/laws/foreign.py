"""Draws from any torch distribution, even one that takes no generator."""

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from torchsamp._core.laws.law import Law
from torchsamp._core.quirks import private
from torchsamp._core.quirks.eager import is_traced
from torchsamp._core.random.noise import Generator


def draw_from(
    distribution: Any, sample_shape: Sequence[int], generator: Generator, *, pathwise: bool = False
) -> Tensor:
    """``distribution.sample``, or ``rsample`` if ``pathwise``, governed by ``generator``."""
    method = distribution.rsample if pathwise else distribution.sample
    shape = torch.Size(sample_shape)
    if generator is None:
        return method(shape)
    if _takes_generator(getattr(method, "__func__", method)):
        return method(shape, generator=generator)
    with lent_to_global_stream(generator):
        draws = method(shape)
    # A law on another device drew from that device's stream, which `generator` does not govern.
    lent = torch.empty(0, device=generator.device).device  # "cuda" means the current one
    if isinstance(draws, Tensor) and draws.device != lent:
        raise ValueError(
            f"generator must be on the device of the distribution's parameters, {draws.device}, "
            f"got one on {generator.device}"
        )
    return draws


def tensors_of(value: Any) -> Iterator[Tensor]:
    """Tensors that show a distribution's dtype and device, for which torch has no attribute."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Law):
        dtype, device = (value if is_traced() else value._current())._placement
        yield torch.empty(0, dtype=dtype, device=device)
    elif isinstance(value, (list, tuple)):
        for item in value:
            yield from tensors_of(item)
    elif isinstance(value, (Distribution, Transform)) or _acts_as_law(value):
        if isinstance(value, private.InverseTransform):
            value = value.inv
        # A transform and its inverse refer to each other through `_inv`.
        yield from tensors_of([item for name, item in vars(value).items() if name != "_inv"])


def _acts_as_law(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("sample", "batch_shape", "__dict__"))


@contextmanager
def lent_to_global_stream(generator: Generator) -> Iterator[None]:
    """Make the global stream draw from ``generator`` inside the block, and restore it after.

    Another thread that draws from the global stream meanwhile would draw from ``generator`` too.
    """
    if generator is None or generator is torch.default_generator:
        yield
        return
    device = generator.device
    backend: Any = torch if device.type == "cpu" else torch.get_device_module(device)
    where = () if device.type == "cpu" else (device,)
    saved, start = backend.get_rng_state(*where), generator.get_state()
    backend.set_rng_state(start, *where)
    try:
        yield
    finally:
        advanced = backend.get_rng_state(*where)
        backend.set_rng_state(saved, *where)
        was_used_directly = not generator.get_state().equal(start)
        if not was_used_directly:
            generator.set_state(advanced)
    if was_used_directly and not advanced.equal(start):
        raise ValueError(
            "a function drew both from generator and from the global stream, which stands in for "
            "it and so gave the same numbers; pass generator to all of its draws, or to none"
        )


@functools.lru_cache(maxsize=256)
def _takes_generator(function: Callable[..., Any]) -> bool:
    return "generator" in inspect.signature(function).parameters
