"""The table of samplers. Each module here lists the ``CASES`` of one part of the library."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field

import torch


@dataclass
class Case:
    """One public sampler, with arguments whose batch members differ.

    Args:
        sampler: The public function or class that the row covers.
        parameters: Its real-valued arguments, as numbers and nested lists.
        batch_shape: What they broadcast to.
        event_shape: The shape of one draw.
        build: Stands in for ``sampler``, with the same keywords, where further arguments are
            needed. A class's returns an object with ``sample``; a function's or a module's also
            takes ``sample_shape``, ``generator``, ``dtype`` and ``device``.
        extract: Maps a result that is not one tensor to one that is.
        dtype: The dtype of the draws, where it does not follow the parameters'.
        may_be_infinite: The parameters for which +inf is meaningful.
        label: Tells apart several rows for one sampler.
    """

    sampler: Callable
    parameters: dict = field(default_factory=dict)
    batch_shape: tuple = ()
    event_shape: tuple = ()
    build: Callable | None = None
    extract: Callable = lambda result: result
    dtype: torch.dtype | None = None
    may_be_infinite: tuple = ()
    label: str = ""

    def __str__(self):
        return f"{self.sampler.__name__} {self.label}".strip()

    def tensors(self, dtype=torch.float32, device="cpu"):
        return {k: torch.tensor(v, dtype=dtype, device=device) for k, v in self.parameters.items()}

    def make(self, parameters, **options):
        return (self.build or self.sampler)(**parameters, **options)

    def draw(self, parameters, sample_shape=(), generator=None, **placement):
        """``placement`` is dtype and device, which only a function without parameters needs."""
        if isinstance(self.sampler, type) and not issubclass(self.sampler, torch.nn.Module):
            return self.extract(self.make(parameters).sample(sample_shape, generator=generator))
        options = {} if self.parameters else placement
        return self.extract(
            self.make(parameters, sample_shape=sample_shape, generator=generator, **options)
        )


def all_cases():
    modules = (f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__))
    return [case for name in modules for case in importlib.import_module(name).CASES]
