"""Inverse transform sampling, from an inverse CDF, a CDF or a density."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsamp._core.arguments.checks import (
    Shape,
    broadcast_batch,
    check_callable,
    check_choice,
    check_positive,
    check_probability,
    check_shape,
    check_values,
)
from torchsamp._core.arguments.parameters import Device, Placement, TensorLike, place
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.numerics.inversion import Integral, smallest_reaching
from torchsamp._core.random.chunks import chunk_limit
from torchsamp._core.random.noise import Generator, uniform
from torchsamp.montecarlo._calls import Function, call

_PANELS_PER_DENSITY = 256  # roughly how many its integration starts with


def quantile(
    function: Function,
    levels: TensorLike,
    *,
    kind: str,
    low: TensorLike = -math.inf,
    high: TensorLike = math.inf,
    args: Sequence[TensorLike] = (),
    tolerance: float = 1e-9,
    breakpoints: TensorLike | None = None,
    progress: bool = False,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    r"""The quantile function of a law on the real line: the generalised inverse of its CDF.

    .. math:: F^{-1}(u) = \inf \{x : F(x) \ge u\}

    F may have jumps and flat parts. A CDF is bisected to the last bit. A density is integrated
    adaptively in float64. Gradients pass through an inverse CDF, but not through a CDF or a
    density.

    Args:
        function: Called as ``function(x, *args)``, elementwise.
        levels: From 0 to 1. They broadcast with ``low``, ``high`` and ``args``.
        kind: What ``function`` is: ``"icdf"``, ``"cdf"`` or ``"density"`` (unnormalised).
        low: The lower end of the support. Only a density is truncated by it.
        high: The upper end of the support.
        args: Parameters of ``function``, which may differ across a batch.
        tolerance: For a density, the error allowed in F.
        breakpoints: For a density, points near peaks so narrow that integration could miss them.
        progress: Whether to show a progress bar.
        dtype: Of the result. By default that of the tensors given.
        device: Of the result. By default that of the tensors given.

    Example:
        >>> quantile(lambda x: (x.floor() / 4), [0.25, 0.3, 1.0], kind="cdf", low=0, high=4)
        tensor([1., 2., 4.])
    """
    placement = place(levels, low, high, *_check_args(args), dtype=dtype, device=device)
    law = _ScalarLaw(function, kind, low, high, args, tolerance, breakpoints, placement)
    levels = law.placement.tensor("levels", levels)
    check_probability("levels", levels)
    shape = broadcast_batch(levels=levels.shape, parameters=law.batch)
    return law.invert(levels.expand(shape), progress).to(placement.dtype)


def inverse_transform(
    function: Function,
    sample_shape: Shape = (),
    *,
    kind: str,
    low: TensorLike = -math.inf,
    high: TensorLike = math.inf,
    args: Sequence[TensorLike] = (),
    tolerance: float = 1e-9,
    breakpoints: TensorLike | None = None,
    progress: bool = False,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    r"""Draws from a law on the real line, as its `quantile` at uniform levels.

    .. math:: X = F^{-1}(U), \qquad U \sim \operatorname{Uniform}(0, 1)

    U is never exactly 0 or 1. See chapter 2 of
    `Devroye (1986) <https://doi.org/10.1007/978-1-4613-8643-8>`__, "Non-Uniform Random Variate
    Generation". The arguments are those of `quantile`. The result has ``sample_shape`` followed by
    the shape that ``low``, ``high`` and ``args`` broadcast to.

    Example:
        >>> inverse_transform(torch.pow, (5,), kind="density", low=0, high=1, args=[[1, 2]]).shape
        torch.Size([5, 2])
    """
    shape = check_shape(sample_shape)
    placement = place(low, high, *_check_args(args), dtype=dtype, device=device)
    law = _ScalarLaw(function, kind, low, high, args, tolerance, breakpoints, placement)
    return law.draw(shape + law.batch, progress, generator).to(placement.dtype)


def sequential_inversion(
    conditionals: Sequence[Function],
    sample_shape: Shape = (),
    *,
    kind: str | Sequence[str],
    low: TensorLike = -math.inf,
    high: TensorLike = math.inf,
    tolerance: float = 1e-9,
    breakpoints: TensorLike | None = None,
    progress: bool = False,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    r"""Draws vectors one coordinate at a time, by inverting the law of each given those before it.

    .. math:: X_i = F_i^{-1}(U_i \mid X_1, \dots, X_{i-1})

    The :math:`U_i` are independent and uniform. This inverts the transform of
    `Rosenblatt (1952) <https://doi.org/10.1214/aoms/1177729394>`__, "Remarks on a multivariate
    transformation".

    Args:
        conditionals: d functions. Number i is called with its own coordinate (or level) first,
            then the earlier coordinates in order: ``f(x1)``, ``f(x2, x1)``, ``f(x3, x1, x2)``.
        sample_shape: The result has shape ``sample_shape + batch_shape + (d,)``.
        kind: As in `quantile`; one for all, or one for each.
        low: The lower ends, which broadcast to ``batch_shape + (d,)``.
        high: The upper ends, likewise.
        tolerance: As in `quantile`.
        breakpoints: As in `quantile`; shared by all coordinates.
        progress: Whether to show a progress bar for each coordinate.
        generator: The source of randomness.
        dtype: Of the result.
        device: Of the result.

    Example:
        >>> densities = [lambda x1: x1 + 0.5, lambda x2, x1: x1 + x2]
        >>> sequential_inversion(densities, (5,), kind="density", low=0, high=1).shape
        torch.Size([5, 2])
    """
    shape = check_shape(sample_shape)
    if not isinstance(conditionals, Sequence) or not conditionals:
        raise TypeError(f"conditionals must be a non-empty list of functions, got {conditionals!r}")
    size = len(conditionals)
    kinds = list(kind) if isinstance(kind, (list, tuple)) else [kind] * size
    if len(kinds) != size:
        raise ValueError(f"kind must be one string or {size} of them, got {kind!r}")
    placement = place(low, high, dtype=dtype, device=device)
    low, high = placement.tensor("low", low), placement.tensor("high", high)
    box = broadcast_batch(low=low.shape, high=high.shape, conditionals=(size,))
    if box[-1] != size:
        raise ValueError(f"low and high must have shape (..., {size}), got {tuple(box)}")
    ends = (end.expand(box).unbind(-1) for end in (low, high))
    drawn: list[Tensor] = []
    for function, form, start, stop in zip(conditionals, kinds, *ends, strict=True):
        law = _ScalarLaw(function, form, start, stop, drawn, tolerance, breakpoints, placement)
        drawn.append(law.draw(shape + box[:-1], progress, generator).to(placement.working))
    return torch.stack(drawn, -1).to(placement.dtype)


def _check_args(args: Sequence[TensorLike]) -> Sequence[TensorLike]:
    if not isinstance(args, (list, tuple)):
        raise TypeError(f"args must be a tuple or list of parameters, got {args!r:.80}")
    return args


class _ScalarLaw:
    """A batch of laws on the real line, given by an inverse CDF, a CDF or a density."""

    def __init__(
        self,
        function: Function,
        kind: object,
        low: TensorLike,
        high: TensorLike,
        args: Sequence[TensorLike],
        tolerance: float,
        breakpoints: TensorLike | None,
        placement: Placement,
    ) -> None:
        self.kind = check_choice("kind", kind, ("icdf", "cdf", "density"))
        check_callable(f"the {kind}", function)
        if kind == "density":
            placement = placement._replace(dtype=torch.float64)
        self.function, self.placement, self.tolerance = function, placement, tolerance
        self.low, self.high = placement.tensor("low", low), placement.tensor("high", high)
        self.args = [placement.tensor("args", each) for each in args]
        self.breakpoints = None
        if breakpoints is not None:
            self.breakpoints = places = placement.tensor("breakpoints", breakpoints)
            check_values("breakpoints", places, places.isfinite(), "finite")
        shapes = {f"args[{index}]": each.shape for index, each in enumerate(self.args)}
        self.batch = broadcast_batch(low=self.low.shape, high=self.high.shape, **shapes)
        check_values("high", self.high, self.high > -math.inf, "above low")
        check_values("low", self.low, self.low < self.high, "below high")

    def draw(self, shape: torch.Size, progress: bool, generator: Generator) -> Tensor:
        draws = self.invert(uniform(shape, self.placement, generator), progress)
        check_values(f"each draw from the {self.kind}", draws, draws.isfinite(), "finite")
        return draws

    def invert(self, levels: Tensor, progress: bool) -> Tensor:
        """The quantiles at ``levels``, whose shape the batch broadcasts to."""
        if not levels.numel():
            return levels.clone()
        bar = tqdm(total=levels.numel(), unit="draw", unit_scale=True, disable=not progress)
        with bar, no_autocast(levels.device):
            if self.kind == "icdf":
                found = self._evaluate(levels, *self.args)
                inside = (self.low <= found) & (found <= self.high)
                check_values("the icdf", found, inside, "from low to high")
                bar.update(levels.numel())
                return found
            solve = self._invert_cdf if self.kind == "cdf" else self._invert_density
            return solve(levels, bar)

    def _evaluate(self, x: Tensor, *args: Tensor) -> Tensor:
        values = call(f"the {self.kind}", self.function, x, *args)
        if values.shape != x.shape:
            raise ValueError(
                f"the {self.kind} must act elementwise, but gave shape {tuple(values.shape)} for "
                f"{tuple(x.shape)}; pass batched parameters through args"
            )
        return values.to(x.dtype)

    @torch.no_grad()
    def _invert_cdf(self, levels: Tensor, bar: tqdm) -> Tensor:
        def cdf(x: Tensor, args: Sequence[Tensor]) -> Tensor:
            values = self._evaluate(x, *args)
            if not -1e-4 <= values.min() <= values.max() <= 1 + 1e-4:
                at = (values - 0.5).abs().argmax()
                raise ValueError(
                    f"the cdf must be from 0 to 1 between low and high, got {values.take(at):.6g} "
                    f"at {x.take(at):.6g}; if that is outside the support, set low and high"
                )
            return values

        def solve(
            levels: Tensor, low: Tensor, high: Tensor, cdf_at_high: Tensor, *args: Tensor
        ) -> Tensor:
            # Rounding can leave the CDF just below 1. Cap the levels there, or those above it would
            # all map to `high`.
            found = smallest_reaching(
                lambda x: cdf(x, args), levels.minimum(cdf_at_high), low, high
            )
            bar.update(len(levels))
            return found

        largest = torch.finfo(levels.dtype).max
        cdf_at_high = cdf(self.high.clamp(max=largest).expand(self.batch), self.args)
        check_values("the cdf at high", cdf_at_high, cdf_at_high >= 1 - 1e-4, "1")
        columns = (
            each.expand(levels.shape).reshape(-1).split(chunk_limit(levels.device) // 4)
            for each in (levels, self.low, self.high, cdf_at_high, *self.args)
        )
        return torch.cat([solve(*chunk) for chunk in zip(*columns, strict=True)]).view(levels.shape)

    @torch.no_grad()
    def _invert_density(self, levels: Tensor, bar: tqdm) -> Tensor:
        members, limit = self.batch.numel(), chunk_limit(levels.device)
        # Group the levels by batch member, so that each member's density is integrated only once.
        owner = torch.arange(members, device=levels.device).view(self.batch).expand(levels.shape)
        order = owner.reshape(-1).argsort(stable=True).view(members, -1)
        parameters = (
            each.expand(self.batch).reshape(-1) for each in (self.low, self.high, *self.args)
        )
        groups = (each.split(limit // _PANELS_PER_DENSITY) for each in (order, *parameters))
        result = levels.new_empty(levels.shape)
        for rows, low, high, *args in zip(*groups, strict=True):
            integral = self._integral(low, high, args)
            member = torch.arange(len(rows), device=rows.device).repeat_interleave(rows.shape[1])
            for slots, owners in zip(rows.flatten().split(limit), member.split(limit), strict=True):
                found = integral.inverse(levels.take(slots) * integral.total[owners], owners)
                result.view(-1).index_copy_(0, slots, found)
                bar.update(len(slots))
        return result

    def _integral(self, low: Tensor, high: Tensor, args: Sequence[Tensor]) -> Integral:
        integral = Integral(
            lambda x, member: self._evaluate(x, *(each[member] for each in args)),
            low,
            high,
            tolerance=self.tolerance,
            breakpoints=self.breakpoints,
            name="the density",
        )
        check_positive("the density's mass (a narrow peak needs breakpoints)", integral.total)
        return integral
