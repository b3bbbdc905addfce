"""The base class that gives every distribution the library's contract."""

import contextlib
import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsamp._core.arguments.checks import Shape, broadcast_batch, check_probability, check_shape
from torchsamp._core.arguments.parameters import Placement, TensorLike, as_tensor, place
from torchsamp._core.arguments.precision import cast, is_autocasting, no_autocast
from torchsamp._core.laws.following import FollowsParameters, is_cached_property, should_validate
from torchsamp._core.quirks.eager import is_traced
from torchsamp._core.random.chunks import (
    CHUNK_ELEMENTS,
    SMALL_ELEMENTS,
    chunk_limit,
    draw_in_chunks,
    draw_in_slices,
)
from torchsamp._core.random.noise import Generator


class Law(FollowsParameters, Distribution):
    """Does the shape, dtype, autocast and generator work, so that a law is a few short methods.

    A subclass's constructor calls `_follow`. Its `_build` converts the arguments with
    `as_parameters`, checks their values if `_validate_args`, stores them in the working dtype, and
    calls `_declare`. It defines `_draw` and `_log_prob`, and whichever of `_mean`, `_variance`,
    `_mode`, `_entropy`, `_cdf` and `_icdf` exist. With
    ``class Gamma(Law, torch.distributions.Gamma)``, those it leaves out are torch's.
    """

    # The attributes that carry the batch shape, with their number of event axes. They are tensors
    # or distributions, and are expanded here. Keep matrix roots out, so that they stay shared.
    _batched: ClassVar[dict[str, int]] = {}
    _chunk_elements = CHUNK_ELEMENTS
    # True if `_batched` is all the batched state that `_draw` reads, so a large batch can be split.
    _splits_batch = False
    # Whether `_draw` runs a user's distributions, which must stay on the calling thread.
    _calls_other_laws = False
    _expanded_to: torch.Size | None = None  # by `expand`; each later build keeps this batch
    _torch_summaries: ClassVar[dict[str, Callable[[Any], Tensor]]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Looked up now, since the compiler cannot reach a property through ``super()``.
        names = "mean", "variance", "mode"
        cls._torch_summaries = {name: getattr(super(Law, cls), name).fget for name in names}

    def __init__(
        self,
        batch_shape: torch.Size,
        event_shape: Shape,
        placement: Placement,
        validate_args: bool | None,
    ) -> None:
        """For a law that derives nothing, and so needs no `_build`."""
        Distribution.__init__(self, validate_args=False)
        self._validate_args = should_validate(validate_args)
        self._declare(batch_shape, event_shape, placement)

    def __repr__(self) -> str:
        with contextlib.suppress(ValueError):  # a law whose parameter is out of range still prints
            self._current()
        return super().__repr__()

    @property
    def batch_shape(self) -> torch.Size:
        """The shape over which the parameters vary."""
        if self._recipe is not None and not is_traced():
            self._current()
        return self._batch_shape

    @property
    def event_shape(self) -> torch.Size:
        """The shape of one draw."""
        if self._recipe is not None and not is_traced():
            self._current()
        return self._event_shape

    def expand(self, batch_shape: Shape, _instance: Any = None) -> Self:
        """Return this distribution with a larger batch shape, sharing its parameters."""
        law, shape = self._current(), check_shape(batch_shape, "batch_shape")
        if broadcast_batch(current=law.batch_shape, batch_shape=shape) != shape:
            raise ValueError(
                f"batch_shape must extend {tuple(law.batch_shape)}, got {tuple(shape)}"
            )
        new = copy.copy(law) if _instance is None else _instance
        vars(new).update(vars(law), _batch_shape=shape, _expanded_to=shape)
        for name in vars(law).keys() - law._batched.keys():
            if is_cached_property(type(law), name):
                delattr(new, name)  # cached for the old shape
        new._expand_parameters()
        return new._following_like(self)

    def sample(self, sample_shape: Shape = (), *, generator: Generator = None) -> Tensor:
        """Draws of shape ``sample_shape + batch_shape + event_shape``, without gradients."""
        with torch.set_grad_enabled(False):  # half the cost of `no_grad`
            return self._current()._draw_all(sample_shape, generator)

    def rsample(self, sample_shape: Shape = (), *, generator: Generator = None) -> Tensor:
        """Like `sample`, with pathwise gradients in the parameters."""
        law = self._current()
        if not law.has_rsample:
            raise NotImplementedError(f"{type(law).__name__} has no pathwise gradient; use sample")
        return law._draw_all(sample_shape, generator)

    def log_prob(self, value: TensorLike) -> Tensor:
        """The log density, or log mass, at ``value``."""
        law = self._current()
        return law._evaluate(law._log_prob, value, law._validate_args)

    def cdf(self, value: TensorLike) -> Tensor:
        """The probability of a draw at most ``value``."""
        law = self._current()
        return law._evaluate(law._cdf, value)

    def icdf(self, value: TensorLike) -> Tensor:
        """The smallest x whose `cdf` reaches the probability ``value``."""

        law = self._current()

        def checked(levels: Tensor) -> Tensor:
            if law._validate_args:
                check_probability("value", levels)
            return law._icdf(levels)

        return law._evaluate(checked, value)

    def entropy(self) -> Tensor:
        """The entropy in nats."""
        law = self._current()
        return law._summary(law._entropy, law.batch_shape)

    @property
    def mean(self) -> Tensor:
        """The mean; NaN where it does not exist."""
        law = self._current()
        return law._summary(law._mean, law._extended_shape())

    @property
    def variance(self) -> Tensor:
        """The variance of each entry; infinite or NaN where it does not exist."""
        law = self._current()
        return law._summary(law._variance, law._extended_shape())

    @property
    def mode(self) -> Tensor:
        """A point of highest density."""
        law = self._current()
        return law._summary(law._mode, law._extended_shape())

    def _follow(self, validate_args: bool | None, **arguments: Any) -> None:
        Distribution.__init__(self, validate_args=False)
        super()._follow(validate_args, **arguments)

    def _declare(self, batch_shape: torch.Size, event_shape: Shape, placement: Placement) -> None:
        """The last step of `_build`: set the shapes, dtype and device, and expand `_batched`."""
        if self._expanded_to is not None:
            batch_shape = broadcast_batch(parameters=batch_shape, expanded=self._expanded_to)
        self._batch_shape, self._event_shape = batch_shape, check_shape(event_shape)
        self._placement = placement
        self._expand_parameters()

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        """Draws of ``shape + event_shape`` in the working dtype; ``shape`` ends with the batch."""
        raise NotImplementedError

    def _cast_draws(self, draws: Tensor) -> Tensor:
        """Cast to the result's dtype. Override where rounding could leave the support."""
        return cast(draws, self._placement.dtype) if draws.is_floating_point() else draws

    def _log_prob(self, value: Tensor) -> Tensor:
        return super().log_prob(value)

    def _cdf(self, value: Tensor) -> Tensor:
        return super().cdf(value)

    def _icdf(self, value: Tensor) -> Tensor:
        return super().icdf(value)

    def _entropy(self) -> Tensor:
        return super().entropy()

    def _mean(self) -> Tensor:
        return self._torch_summaries["mean"](self)

    def _variance(self) -> Tensor:
        return self._torch_summaries["variance"](self)

    def _mode(self) -> Tensor:
        return self._torch_summaries["mode"](self)

    def _draw_all(
        self,
        sample_shape: Shape,
        generator: Generator,
        draw: Callable[[torch.Size, Generator], Tensor] | None = None,
    ) -> Tensor:
        """Run `_draw`, or another ``draw`` that casts its own result, in chunks."""
        shape, device = check_shape(sample_shape), self._placement.device
        size = self._batch_shape.numel() * self._event_shape.numel()
        if is_traced():  # the compiler fuses the passes itself, and vmap cannot write into chunks
            with no_autocast(device):
                whole = shape + self._batch_shape
                return (
                    draw(whole, generator)
                    if draw is not None
                    else self._cast_draws(self._draw(whole, generator))
                )
        is_small = (shape.numel() or 1) * size <= SMALL_ELEMENTS
        if is_small and draw is None and not is_autocasting(device):
            # The set-up below would take as long as a single draw.
            whole = shape + self._batch_shape if shape else self._batch_shape
            return self._cast_draws(self._draw(whole, generator))

        def chunk(shape: torch.Size, generator: Generator) -> Tensor:
            if draw is not None:
                return draw(shape + self.batch_shape, generator)
            if self._splits_batch and self.batch_shape and shape.numel() and size > limit:
                return self._draw_in_slices(shape, generator)
            return self._cast_draws(self._draw(shape + self.batch_shape, generator))

        limit, is_safe = chunk_limit(device, self._chunk_elements), not self._calls_other_laws
        with no_autocast(device):
            return draw_in_chunks(
                chunk, shape, size, device, generator, self._chunk_elements, is_thread_safe=is_safe
            )

    def _draw_in_slices(self, sample_shape: torch.Size, generator: Generator) -> Tensor:
        length = max(self.batch_shape)
        axis, device = self.batch_shape.index(length), self._placement.device

        def draw(start: int, stop: int, generator: Generator) -> Tensor:
            piece = self._narrowed(axis, start, stop - start)
            return self._cast_draws(piece._draw(sample_shape + piece.batch_shape, generator))

        each = self._extended_shape(sample_shape).numel() // length
        return draw_in_slices(draw, len(sample_shape) + axis, length, each, device, generator)

    def _narrowed(self, axis: int, start: int, length: int) -> Self:
        """The law over a slice of a batch axis, fit only for drawing."""
        piece, shape = copy.copy(self), self.batch_shape
        piece._batch_shape = torch.Size([*shape[:axis], length, *shape[axis + 1 :]])
        for name in self._batched:
            value = vars(self)[name]
            narrow = value._narrowed if isinstance(value, Law) else value.narrow
            vars(piece)[name] = narrow(axis, start, length)
        return piece

    def _evaluate(
        self, function: Callable[[Tensor], Tensor], value: TensorLike, validate: bool = False
    ) -> Tensor:
        """Apply ``function`` in the working dtype, or in ``value``'s if that is wider."""
        dtype, device = self._placement
        wider = place(value, torch.empty(0, dtype=dtype, device=device))
        tensor = as_tensor("value", value, wider.working, device)
        with no_autocast(device):
            if validate:
                self._check_value(tensor, rounded=wider.dtype != wider.working)
            return function(tensor).to(wider.dtype)

    def _check_value(self, value: Tensor, rounded: bool) -> None:
        """Check the shape, and the support unless ``rounded``: half precision misses a surface."""
        split = value.dim() - len(self.event_shape)
        if split < 0 or value.shape[split:] != self.event_shape:
            raise ValueError(
                f"value must end with the event shape {tuple(self.event_shape)}, "
                f"got shape {tuple(value.shape)}"
            )
        broadcast_batch(value=value.shape[:split], law=self.batch_shape)
        if not rounded and value.numel():  # torch's constraints fail on empty tensors
            self._validate_sample(value)

    def _summary(self, function: Callable[[], Tensor], shape: torch.Size) -> Tensor:
        with no_autocast(self._placement.device):
            return function().to(self._placement.dtype).expand(shape)

    def _expand_parameters(self) -> None:
        for name, event_dims in self._batched.items():
            value = self.__dict__.get(name)
            if isinstance(value, Tensor):
                shape = self._batch_shape + value.shape[value.dim() - event_dims :]
                if value.shape != shape:
                    self.__dict__[name] = value.expand(shape)
            elif value is not None and value.batch_shape != self._batch_shape:
                self.__dict__[name] = value.expand(self._batch_shape)
