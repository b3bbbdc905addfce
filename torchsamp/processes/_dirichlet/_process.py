"""The Dirichlet process and the random measures that it draws."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsamp._core.arguments.checks import (
    Shape,
    broadcast_batch,
    check_cost,
    check_finite,
    check_int,
    check_positive,
    check_real,
    check_shape,
)
from torchsamp._core.arguments.parameters import TensorLike, as_tensor, place, warn_if_merged
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.laws.following import FollowsParameters, argument
from torchsamp._core.laws.foreign import tensors_of
from torchsamp._core.random.gamma import gamma
from torchsamp._core.random.noise import Generator, exponential
from torchsamp.processes._dirichlet._posterior_base import PosteriorBase
from torchsamp.processes._dirichlet._predictive import draw_per_table
from torchsamp.processes._dirichlet._restaurant import chinese_restaurant
from torchsamp.processes._dirichlet._sticks import log_kept_fractions
from torchsamp.processes._paths._sequences import append_axes, check_law, draw_sequences, map_parts

_DEFAULT_TOLERANCE = 1e-6


class RandomMeasure(NamedTuple):
    """The first K atoms of discrete probability measures, and the mass of all the others.

    Attributes:
        weights: Of shape (..., K). They are not renormalised: they sum to ``1 - leftover``.
        atoms: Of shape ``(..., K) + event_shape``.
        leftover: Of shape (...).
    """

    weights: Tensor
    atoms: Any
    leftover: Tensor

    def integrate(self, function: Callable[[Any], Tensor]) -> Tensor:
        r"""The integral of ``function``, which for a boolean function is the mass of a set.

        .. math:: \sum_k w_k f(\text{atom}_k)

        ``function`` maps all atoms to a tensor whose shape starts with that of the weights. The
        leftover mass is not counted, so a set's true mass is higher by at most ``leftover``.
        """
        values, axis = function(self.atoms), self.weights.dim() - 1
        if not isinstance(values, Tensor) or values.shape[: axis + 1] != self.weights.shape:
            found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"function must return a tensor whose shape starts with "
                f"{tuple(self.weights.shape)}, got {found}"
            )
        return (append_axes(self.weights, values) * values).sum(axis)


class DirichletProcess(FollowsParameters):
    r"""The law of a random probability measure F with mean H and concentration a.

    For every set A, :math:`F(A) \sim \operatorname{Beta}(a H(A), a (1 - H(A)))`. Draws use the
    stick-breaking of `Sethuraman (1994) <https://www.jstor.org/stable/24305538>`__, "A constructive
    definition of Dirichlet priors", with all variables independent:

    .. math::

        F = \sum_{k=1}^\infty V_k \prod_{j<k} (1 - V_j) \, \delta_{\theta_k}, \qquad
        V_k \sim \operatorname{Beta}(1, a), \qquad \theta_k \sim H

    Args:
        concentration: The positive a; it broadcasts with the base's batch.
        base: The mean measure H, any torch distribution.

    Example:
        >>> process = ts.processes.DirichletProcess(5.0, torch.distributions.Normal(0.0, 1.0))
        >>> process.sample((100,), tolerance=1e-4).leftover.max() <= 1e-4
        tensor(True)
        >>> process.posterior([0.3, 1.2]).concentration
        tensor(7.)
    """

    _observed: Tensor | None = None  # by `posterior`; each later build keeps them

    def __init__(self, concentration: TensorLike, base: Any) -> None:
        self._follow(True, concentration=concentration, base=base)

    def _build(self, concentration: TensorLike, base: Any) -> None:
        check_law("base", base)
        observed, data = self._observed, []
        shapes = {"base": base.batch_shape}
        if observed is not None:
            data, shapes["data"] = [observed], observed.shape[: -len(base.event_shape) - 1]
        self._placement = place(concentration, *tensors_of(base), *data)
        a = self._placement.tensor("concentration", concentration)
        check_positive("concentration", a)
        self._prior_concentration = a.expand(broadcast_batch(concentration=a.shape, **shapes))
        self._prior_base = base
        self._data = (
            observed if observed is not None and observed.shape[len(shapes["data"])] else None
        )

    @property
    def batch_shape(self) -> torch.Size:
        """What the concentration, the base and any data broadcast to."""
        return self._current()._prior_concentration.shape

    @argument
    def concentration(self) -> Tensor:
        """The prior's concentration plus the number of observations."""
        return self._prior_concentration + self._num_observed

    @argument
    def base(self) -> Any:
        """The mean measure, which is also the predictive law of one new point."""
        if self._data is None:
            return self._prior_base
        return PosteriorBase(
            self._prior_concentration, self._prior_base, self._data, self._placement
        )

    def sample(
        self,
        sample_shape: Shape = (),
        *,
        tolerance: float | None = None,
        num_sticks: int | None = None,
        max_elements: float = 1e8,
        generator: Generator = None,
    ) -> RandomMeasure:
        """Random measures by stick-breaking, without gradients.

        A posterior's atoms are its n observations, in order, and then one for each stick.

        Args:
            sample_shape: How many measures to draw for each member of the batch.
            tolerance: Break sticks until every measure's leftover mass is at most this, which
                takes about ``a log(1 / tolerance)``. It is 1e-6 unless ``num_sticks`` is given.
            num_sticks: Break this many instead, whatever mass is left over.
            max_elements: Refuse a request that is expected to hold more numbers than this.
            generator: The source of randomness, also for a base that takes none.
        """
        with torch.no_grad():
            return self.rsample(
                sample_shape,
                tolerance=tolerance,
                num_sticks=num_sticks,
                max_elements=max_elements,
                generator=generator,
            )

    def rsample(
        self,
        sample_shape: Shape = (),
        *,
        tolerance: float | None = None,
        num_sticks: int | None = None,
        max_elements: float = 1e8,
        generator: Generator = None,
    ) -> RandomMeasure:
        """`sample` with pathwise gradients, which reach the atoms if the base has ``rsample``."""
        process = self._current()
        sample_shape, a = check_shape(sample_shape), process._prior_concentration
        shape = sample_shape + process.batch_shape
        count, tolerance = _plan_sticks(a, tolerance, num_sticks)
        per_atom = 1 + math.prod(getattr(process._prior_base, "event_shape", ()))
        size = max(1, shape.numel()) * (count + process._num_observed) * per_atom
        check_cost("numbers for weights and atoms", size, "max_elements", max_elements)
        with no_autocast(a.device):
            weights, leftover = _break_sticks(a, shape, math.ceil(count), tolerance, generator)
            atoms = draw_sequences(
                process._prior_base, sample_shape, process.batch_shape, weights.shape[-1], generator
            )
            atoms = map_parts(process._cast_atoms, atoms)
            if process._data is not None:
                # The data and a prior draw share the mass as Dirichlet(1, ..., 1, a), which takes
                # far fewer atoms than breaking sticks at concentration a + n.
                data_mass = exponential((*shape, process._num_observed), a, generator)
                prior_mass = gamma(a, shape, generator)[..., None]
                total = data_mass.sum(-1, keepdim=True) + prior_mass
                weights = torch.cat([data_mass / total, weights * (prior_mass / total)], -1)
                leftover = leftover * (prior_mass / total)[..., 0]
                data = process._data.expand(sample_shape + process._data.shape)
                atoms = torch.cat([data, atoms], len(shape))
        dtype = process._placement.dtype
        return RandomMeasure(weights.to(dtype), atoms, leftover.to(dtype))

    def posterior(self, data: TensorLike) -> Self:
        r"""The process given n draws from F.

        .. math:: \operatorname{DP}\Big(a + n, \frac{a H + \sum_i \delta_{x_i}}{a + n}\Big)

        Args:
            data: Of shape ``(..., n) + event_shape``; the leading axes broadcast with the batch.
        """
        process = self._current()
        if not isinstance(process._prior_base, torch.distributions.Distribution):
            found = type(process._prior_base).__name__
            raise TypeError(f"posterior needs a base that is a torch distribution, got {found}")
        dtype, device = process._placement
        placement = place(torch.empty(0, dtype=dtype, device=device), data)
        points, event = as_tensor("data", data, None, device), process._prior_base.event_shape
        if points.is_floating_point():
            points = points.to(placement.dtype)
            warn_if_merged("data", data, points)
        axis = points.dim() - len(event) - 1
        if axis < 0 or points.shape[axis + 1 :] != event:
            wanted = ", ".join(["...", "n", *map(str, event)])
            raise ValueError(f"data must have shape ({wanted}), got {tuple(points.shape)}")
        check_finite("data", points)
        batch = broadcast_batch(process=process.batch_shape, data=points.shape[:axis])
        parts = [
            part.expand(batch + part.shape[-len(event) - 1 :])
            for part in (process._data, points)
            if part is not None and part.shape[-len(event) - 1]
        ]
        updated = copy.copy(process)
        updated._placement = placement
        updated._prior_concentration = process._prior_concentration.to(placement.working).expand(
            batch
        )
        updated._data = torch.cat(parts, len(batch)) if parts else None
        updated._observed = updated._data if parts else points.expand(batch + points.shape[axis:])
        return updated._following_like(self)

    @torch.no_grad()
    def sample_predictive(
        self,
        num_draws: int,
        sample_shape: Shape = (),
        *,
        progress: bool = False,
        generator: Generator = None,
    ) -> Any:
        """Sequences whose points all come from one F, which is integrated out exactly.

        This is the urn of
        `Blackwell and MacQueen (1973) <https://doi.org/10.1214/aos/1176342372>`__, so values repeat
        within a sequence. For points that each have their own F, draw from `base`.

        Returns:
            Shape ``sample_shape + batch_shape + (num_draws,) + event_shape``.
        """
        process = self._current()
        size, shape = check_int("num_draws", num_draws), check_shape(sample_shape)
        with no_autocast(process._placement.device):
            labels = chinese_restaurant(
                size, process.concentration, 0.0, shape, progress=progress, generator=generator
            )
            return map_parts(
                process._cast_atoms, draw_per_table(process.base, labels, len(shape), generator)
            )

    def _assign(self, name: str, value: Any) -> None:
        if self._observed is not None:
            raise AttributeError(
                f"the {name} of a posterior follows from its prior and data, and cannot be "
                "assigned; assign the prior's, and call posterior again"
            )
        super()._assign(name, value)

    def _cast_atoms(self, points: Tensor) -> Tensor:
        """Give the base's draws the device and floating-point dtype of the weights."""
        dtype, device = self._placement
        return points.to(device, dtype if points.is_floating_point() else None)

    @property
    def _num_observed(self) -> int:
        return 0 if self._data is None else self._data.shape[len(self.batch_shape)]


def _plan_sticks(
    concentration: Tensor, tolerance: float | None, num_sticks: int | None
) -> tuple[float, float | None]:
    """How many sticks to break at once, and the tolerance if one applies."""
    if num_sticks is not None:
        if tolerance is not None:
            raise ValueError(f"give tolerance or num_sticks, got {tolerance} and {num_sticks}")
        return check_int("num_sticks", num_sticks, 1), None
    tolerance = _DEFAULT_TOLERANCE if tolerance is None else check_real("tolerance", tolerance)
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance must be above 0 and below 1, got {tolerance}")
    # The number needed is one more than a Poisson draw with this mean.
    mean = -math.log(tolerance) * (concentration.max().item() if concentration.numel() else 0)
    return mean + 4 * math.sqrt(mean) + 2, tolerance


def _break_sticks(
    concentration: Tensor,
    shape: torch.Size,
    count: int,
    tolerance: float | None,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """Weights and leftover mass, after ``count`` breaks or as many as ``tolerance`` takes."""
    log_kept = log_kept_fractions(concentration, None, shape, range(count), generator)
    leftover = log_kept.cumsum(-1).exp()
    if tolerance is not None:
        while (leftover[..., -1] > tolerance).any():
            more = log_kept_fractions(concentration, None, shape, range(count // 4 + 1), generator)
            log_kept = torch.cat([log_kept, more], -1)
            leftover = log_kept.cumsum(-1).exp()
        needed = 1 + int((leftover > tolerance).reshape(-1, leftover.shape[-1]).any(0).sum())
        log_kept, leftover = log_kept[..., :needed], leftover[..., :needed]
    return pad(leftover[..., :-1], (1, 0), value=1.0) * -log_kept.expm1(), leftover[..., -1].clone()
