"""The Gaussian process, before and after observations."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import (
    Shape,
    check_choice,
    check_cost,
    check_finite,
    check_int,
    check_non_negative,
    check_shape,
)
from torchsamp._core.arguments.parameters import Device, Placement, TensorLike, place
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.numerics.roots import half_log_det, solve_tril
from torchsamp._core.random.noise import Generator
from torchsamp.processes._gaussian._conditioning import Evidence, factorise, kernel_sum
from torchsamp.processes._gaussian._dense import gram, plan_by_root, posterior_root, try_cholesky
from torchsamp.processes._gaussian._fourier import SampledFunctions, draw_waves
from torchsamp.processes._gaussian._kernels import KernelLike, as_kernel
from torchsamp.processes._gaussian._plans import KeptPlan, Plan, is_comparable
from torchsamp.processes._gaussian._points import (
    as_points,
    as_wide,
    call_foreign,
    distinct,
    rounding_of,
    warn_if_rounded_onto_data,
)
from torchsamp.processes._gaussian._prior import noise_adder, plan_prior

_METHODS = ("auto", "cholesky", "eigen", "circulant", "state_space", "fourier")
# Relative to the prior's standard deviation, so a thousandth of its variance.
_MAX_VISIBLE_ERROR = 0.03
Mean = TensorLike | Callable[[Tensor], Any]


class GaussianProcess:
    r"""A random function whose values at any points are jointly normal.

    .. math:: f(x) \sim N(m(x), k(x, x) + \text{nugget} \cdot I)

    Points ``x`` are (n,) times or (n, d) locations. See
    `Rasmussen and Williams (2006) <https://gaussianprocess.org/gpml/>`__, "Gaussian Processes for
    Machine Learning".

    Args:
        kernel: k: a `Kernel`, or any callable from (n, d) and (m, d) points to (n, m) covariances.
        mean: m: a number, or a callable from (n, d) points to (n,) values.
        nugget: The variance of independent noise on every value, drawn or observed.
        max_elements: The most entries allowed in a dense covariance, a circulant embedding or a
            table of random frequencies.
        validate_args: Off the CPU, repeated draws at the same points reuse their set-up, and wait
            for the device once to check that no tensor has changed. ``False`` trusts torch's
            version counters instead, which miss writes through ``.data``. Invalid values raise
            either way.

    Example:
        >>> from torchsamp.processes import Matern
        >>> prior = GaussianProcess(Matern(1.5, lengthscale=0.3))
        >>> prior.sample(torch.linspace(0, 1, 1000), (4,)).shape
        torch.Size([4, 1000])
        >>> prior.condition([0.0, 0.4, 1.0], [1.0, 3.0, 2.0]).sample([0.4, 1.0])
        tensor([3., 2.])
    """

    _trusts_versions = False
    _kept: KeptPlan | None = None

    def __init__(
        self,
        kernel: KernelLike,
        mean: Mean = 0.0,
        *,
        nugget: TensorLike = 0.0,
        max_elements: float = 2**27,
        validate_args: bool | None = None,
    ) -> None:
        self._trusts_versions = validate_args is False
        check_cost("elements", 0, "max_elements", max_elements)
        self.kernel, self.max_elements = as_kernel(kernel), max_elements
        self._mean, self._nugget = mean, nugget
        self._observations: list[tuple[TensorLike, TensorLike, TensorLike]] = []
        self._dim: int | None = None
        placement = self._place()
        self._nugget_on(placement)
        if not callable(mean):
            _number("mean", mean, placement)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "mean":
            raise AttributeError("mean is a method; for another mean, build a new GaussianProcess")
        super().__setattr__(name, as_kernel(value) if name == "kernel" else value)

    @property
    def nugget(self) -> TensorLike:
        """The variance of the independent noise at each point."""
        return self._nugget

    @nugget.setter
    def nugget(self, value: TensorLike) -> None:
        self._nugget = value  # checked where it is read

    def sample(
        self,
        x: TensorLike,
        sample_shape: Shape = (),
        *,
        method: str = "auto",
        num_features: int = 1024,
        generator: Generator = None,
    ) -> Tensor:
        """Paths at ``x``, of shape ``sample_shape + (n,)``.

        Args:
            x: Times or locations, in any order, repeats included.
            sample_shape: How many independent paths.
            method: "cholesky", "eigen", "circulant" (regular grids) or "state_space"
                (half-integer Matern kernels on times), which are exact; "auto" to choose among
                them; or "fourier" for the approximation of `sample_functions`.
            num_features: The number of cosines in a path, for "fourier".
            generator: The source of randomness.
        """
        with torch.no_grad():
            return self.rsample(
                x, sample_shape, method=method, num_features=num_features, generator=generator
            )

    def rsample(
        self,
        x: TensorLike,
        sample_shape: Shape = (),
        *,
        method: str = "auto",
        num_features: int = 1024,
        generator: Generator = None,
    ) -> Tensor:
        """`sample` with gradients to the kernel's parameters, the mean, the data and ``x``."""
        shape, method = check_shape(sample_shape), check_choice("method", method, _METHODS)
        sources = None if method == "fourier" else self._plan_sources(x, method)
        kept = self._kept
        if (
            sources is not None
            and kept is not None
            and shape.numel()
            and kept.matches(*sources, self._trusts_versions)
        ):
            placement = self._place(x)
            with no_autocast(placement.device):
                paths = kept.plan(shape.numel(), generator)
            return paths.reshape(*shape, -1).to(placement.dtype)
        points, placement = self._points(x)
        size, dim = points.shape
        if not shape.numel() * size:
            return points.new_zeros((*shape, size), dtype=placement.dtype)
        with no_autocast(placement.device):
            if method == "fourier":
                paths = self._functions(shape, num_features, dim, placement, generator)._at(points)
                paths = noise_adder(self._nugget_on(placement))(paths, generator)
            else:
                points = points if torch.is_grad_enabled() else points.detach()
                rounding = rounding_of(x, placement)
                plan = self._plan(points, rounding, method, placement, is_kept=sources is not None)
                self._kept = None if sources is None else KeptPlan(plan, *sources)
                paths = plan(shape.numel(), generator)
        return paths.reshape(*shape, size).to(placement.dtype)

    def sample_functions(
        self,
        sample_shape: Shape = (),
        *,
        num_features: int = 1024,
        dim: int | None = None,
        generator: Generator = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> SampledFunctions:
        """Approximate paths, as functions that can be evaluated and differentiated anywhere.

        Each is a sum of random cosines, conditioned on the observations by the exact update of
        `Wilson et al. (2020) <https://arxiv.org/abs/2002.09309>`__, "Efficiently sampling functions
        from Gaussian process posteriors". Their mean and covariance are exact, but leave out the
        nugget. Their law tends to the normal as ``num_features`` grows. They keep a copy of the
        kernel's current parameters, and pass no gradient to them.

        Args:
            sample_shape: How many independent functions.
            num_features: The number of cosines in each.
            dim: The dimension of their inputs; by default that of the data or the lengthscales.
            generator: The source of randomness.
            dtype: The narrowest dtype of their values; by default the parameters' and data's.
            device: Where they live; by default with the parameters and data.

        Example:
            >>> from torchsamp.processes import Matern
            >>> posterior = GaussianProcess(Matern(2.5)).condition([0.0, 1.0], [1.0, 2.0])
            >>> posterior.sample_functions((2,))([0.0, 1.0])
            tensor([[1., 2.],
                    [1., 2.]])
        """
        shape, placement = check_shape(sample_shape), self._place(dtype=dtype, device=device)
        if dim is None:
            factors = self.kernel._builtin_parts() or []
            dim = self._dim or max((len(k._values(placement)[0]) for k in factors), default=1)
        dim = check_int("dim", dim, self._dim or 1, self._dim)
        frozen = copy.copy(self)
        frozen.kernel = self.kernel._frozen()
        with torch.no_grad(), no_autocast(placement.device):
            if not callable(self._mean):
                frozen._mean = _number("mean", self._mean, placement).detach().clone()
            return frozen._functions(shape, num_features, dim, placement, generator)

    def condition(self, x: TensorLike, y: TensorLike, noise: TensorLike = 0.0) -> "GaussianProcess":
        r"""The posterior process, given the values ``y`` at ``x`` and any earlier observations.

        With x and y holding all observations, its mean and kernel are

        .. math::

            m'(s) &= m(s) + k(s, x) A^{-1} (y - m(x)) \\
            k'(s, t) &= k(s, t) - k(s, x) A^{-1} k(x, t)

        where :math:`A = k(x, x) + \operatorname{diag}(\text{noise} + \text{nugget})`.

        Args:
            x: The m observed times or locations.
            y: Their (m,) values.
            noise: The variance of the observation errors: one number, or one per observation.
        """
        posterior = copy.copy(self)
        # Share tensors, so that an optimiser's updates are seen. Copy everything else, since the
        # caller may go on to extend a list.
        x, y, noise = (v if isinstance(v, Tensor) else copy.deepcopy(v) for v in (x, y, noise))
        posterior._observations = [*self._observations, (x, y, noise)]
        placement = posterior._place()
        posterior._dim = as_points("x", x, placement, self._dim).shape[1]
        with torch.no_grad(), no_autocast(placement.device):
            posterior._evidence(placement)  # so that bad data are reported here
        return posterior

    def mean(self, x: TensorLike) -> Tensor:
        """The (n,) expected values at ``x``."""
        points, placement = self._points(x)
        with no_autocast(placement.device):
            return self._mean_given(self._evidence(placement), points).to(placement.dtype)

    def variance(self, x: TensorLike) -> Tensor:
        """The (n,) variances at ``x``: the diagonal of `covariance`, in O(n) memory."""
        points, placement = self._points(x)
        with no_autocast(placement.device):
            variance = self.kernel._diagonal(points) + self._nugget_on(points)
            if (evidence := self._evidence(placement)) is not None:
                variance = variance - evidence.explained_variance(self.kernel, points)
        return variance.clamp(min=0).to(placement.dtype)

    def covariance(self, x: TensorLike) -> Tensor:
        """The (n, n) covariance of the values at ``x``."""
        points, placement = self._points(x)
        with no_autocast(placement.device):
            return self._covariance_given(self._evidence(placement), points)[0].to(placement.dtype)

    def log_prob(self, x: TensorLike, y: TensorLike) -> Tensor:
        """The log density of the (..., n) values ``y`` at ``x``, by a dense factorisation."""
        points, placement = self._points(x, y)
        values = as_wide("y", y, placement)
        if values.shape[-1:] != points.shape[:1]:
            raise ValueError(f"y must have shape (..., {len(points)}), got {tuple(values.shape)}")
        check_finite("y", values)
        with no_autocast(placement.device):
            evidence = self._evidence(placement)
            tril = try_cholesky(*self._covariance_given(evidence, points))
            if tril is None:
                raise ValueError(
                    "the covariance at x must be positive definite to have a density, but is "
                    "singular to rounding; set a nugget"
                )
            white = solve_tril(tril.to(values.dtype), values - self._mean_given(evidence, points))
        constant = half_log_det(tril) + len(points) * math.log(2 * math.pi) / 2
        return (-white.square().sum(-1) / 2 - constant).to(placement.dtype)

    def _place(self, *values: Any, **options: Any) -> Placement:
        return place(*values, *self._own_values(), **options)

    def _own_values(self) -> list[Any]:
        data = [each for observation in self._observations for each in observation]
        return [self._mean, self._nugget, *self.kernel._parameters(), *data]

    def _points(self, x: TensorLike, *others: TensorLike) -> tuple[Tensor, Placement]:
        placement = self._place(x, *others)
        points = as_points("x", x, placement, self._dim)
        for observed, _, _ in self._observations:
            warn_if_rounded_onto_data(x, observed, placement)
        return points, placement

    def _nugget_on(self, like: Tensor | Placement) -> Tensor:
        nugget = _number("nugget", self._nugget, like)
        check_non_negative("nugget", nugget)
        return nugget

    def _evidence(self, placement: Placement) -> Evidence | None:
        """Factorised on each call, since an optimiser may have moved the parameters."""
        if not self._observations:
            return None
        checked = (_observed(*observation, placement) for observation in self._observations)
        points, values, noise = (torch.cat(parts) for parts in zip(*checked, strict=True))
        residuals, nugget = values - _prior_mean(self._mean, points), self._nugget_on(points)
        return factorise(self.kernel, points, residuals, noise, nugget, self.max_elements)

    def _mean_given(self, evidence: Evidence | None, points: Tensor) -> Tensor:
        mean = _prior_mean(self._mean, points)
        if evidence is None:
            return mean.clone()
        return mean + kernel_sum(self.kernel, evidence.points, evidence.weights()[0], points)

    def _covariance_given(self, evidence: Evidence | None, points: Tensor) -> tuple[Tensor, Tensor]:
        """The covariance, and the prior variance that its rounding errors are relative to."""
        prior = gram(self.kernel, points, self._nugget_on(points), self.max_elements)
        if evidence is None:
            return prior, prior.diagonal()
        explained = evidence.explained(self.kernel, points)
        matrix = prior - explained.mT @ explained
        return matrix.diagonal_scatter(matrix.diagonal().clamp(min=0)), prior.diagonal()

    def _plan_sources(self, x: TensorLike, method: str) -> tuple[Any, list[Any]] | None:
        """The settings and values that a plan for ``x`` depends on, or ``None`` not to keep it."""
        placement = self._place(x)
        if placement.device.type == "cpu" or not self.kernel._builtin_parts():
            return None
        values = [x, *self._own_values()]
        tensors = [each for each in values if isinstance(each, Tensor)]
        is_learning = torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
        if is_learning or not all(map(is_comparable, values)):
            return None
        # The type of x matters: lists are rounded to the working dtype, unlike integers and arrays.
        kinds = type(x), rounding_of(x, placement)
        return (self.kernel._structure(), method, placement, self.max_elements, kinds), values

    def _plan(
        self, points: Tensor, rounding: float, method: str, placement: Placement, is_kept: bool
    ) -> Plan:
        evidence, nugget = self._evidence(placement), self._nugget_on(points)
        mean, size = _prior_mean(self._mean, points), len(points)
        plan = functools.partial(plan_prior, rounding=rounding, max_elements=self.max_elements)
        if evidence is None:
            return _add_mean(plan(self.kernel, points, nugget, method, placement), mean)
        if method in ("auto", "eigen", "circulant") and self._is_sensitive(
            evidence, points, rounding
        ):
            if method == "auto" and points.shape[1] == 1 and self.kernel._markov_terms():
                method = "state_space"  # which neither clips eigenvalues nor moves points
            elif method == "circulant" or size**2 > self.max_elements:
                raise ValueError(
                    f"the observations are so nearly redundant that they magnify rounding "
                    f"{evidence.gain:.1g} times, too much for method={method!r} on {size:,} "
                    f"points; give more noise, give x in float64, or use method='eigen' within "
                    f"max_elements={self.max_elements:.4g}"
                )
            else:
                return self._plan_by_moments(evidence, points)
        # Matheron's rule: draw the prior at these points and at the data, then correct it by how
        # far it misses the data. The correction magnifies rounding errors, hence the wide dtype.
        wide, union = Placement(points.dtype, points.device), torch.cat([points, evidence.points])
        prior, add_errors = (
            plan(self.kernel, union, nugget, method, wide),
            noise_adder(evidence.noise),
        )
        kernel, cross = self.kernel, None  # a kept plan must not refer back to the process
        if is_kept and size * len(evidence.points) <= self.max_elements:
            cross = kernel._matrix(evidence.points, points)

        def draw(count: int, generator: Generator) -> Tensor:
            joint = prior(count, generator)
            weights = evidence.weights(add_errors(joint[:, size:], generator))
            if cross is not None:
                return joint[:, :size] + weights @ cross
            return joint[:, :size] + kernel_sum(kernel, evidence.points, weights, points)

        return _add_mean(draw, mean)

    def _is_sensitive(self, evidence: Evidence, points: Tensor, rounding: float) -> bool:
        """Whether conditioning could magnify a prior path's rounding errors until they show."""
        if evidence.gain < 10:
            return False
        clipping = math.sqrt(evidence.eps * (len(points) + len(evidence.points)))
        shifts = (  # how far snapping to a grid can move the data, in lengthscales
            rounding * (evidence.points / factor._values(points)[0]).abs().max().item()
            for factor in self.kernel._builtin_parts() or []
        )
        return evidence.gain * (clipping + max(shifts, default=0)) > _MAX_VISIBLE_ERROR

    def _plan_by_moments(self, evidence: Evidence, points: Tensor) -> Plan:
        index: Tensor | slice = slice(None)
        if self._nugget_on(points) == 0:
            points, index = distinct(points)
        error = 32 * evidence.eps * len(points) * evidence.gain**2
        root = posterior_root(*self._covariance_given(evidence, points), error).to(points.dtype)
        return _add_mean(plan_by_root(root, index), self._mean_given(evidence, points)[index])

    def _functions(
        self, shape: torch.Size, features: int, dim: int, placement: Placement, generator: Generator
    ) -> SampledFunctions:
        features = check_int("num_features", features, 1)
        if not self.kernel._builtin_parts():
            raise ValueError(
                f"random Fourier features need built-in kernels, whose spectra are known, "
                f"got {self.kernel}"
            )
        check_cost("frequencies", shape.numel() * features * dim, "max_elements", self.max_elements)
        evidence, nugget, update = self._evidence(placement), self._nugget_on(placement), None
        waves = draw_waves(self.kernel, shape.numel(), features, dim, nugget, generator)
        if evidence is not None:
            prior = noise_adder(evidence.noise + nugget)(waves.at(evidence.points), generator)
            update = (self.kernel, evidence.points, evidence.weights(prior))
        mean = functools.partial(_prior_mean, self._mean)
        return SampledFunctions(shape, placement, mean, waves, update)


def _add_mean(plan: Plan, mean: Tensor) -> Plan:
    mean = mean.clone()  # it may be a view of the caller's tensor

    def draw(count: int, generator: Generator) -> Tensor:
        paths = plan(count, generator)
        return paths + mean.to(paths.dtype)

    return draw


def _number(name: str, value: TensorLike, like: Tensor | Placement) -> Tensor:
    number = as_wide(name, value, like)
    if number.numel() != 1:
        raise ValueError(f"{name} must be one number, got shape {tuple(number.shape)}")
    check_finite(name, number)
    return number.reshape(())


def _prior_mean(mean: Mean, points: Tensor) -> Tensor:
    size = len(points)
    if not callable(mean):
        return _number("mean", mean, points).expand(size)
    values = call_foreign("mean", mean, points)
    if values.shape not in [(), (size,), (size, 1)]:
        raise ValueError(
            f"mean must return shape ({size},) for points of shape {tuple(points.shape)}, "
            f"got {tuple(values.shape)}"
        )
    return values.to(points.dtype).flatten().expand(size)


def _observed(
    x: TensorLike, y: TensorLike, noise: TensorLike, placement: Placement
) -> tuple[Tensor, Tensor, Tensor]:
    points = as_points("x", x, placement)
    size = len(points)
    values, variance = as_wide("y", y, placement), as_wide("noise", noise, placement)
    if values.shape != (size,):
        raise ValueError(f"y must have shape ({size},), like x, got {tuple(values.shape)}")
    if variance.shape not in [(), (1,), (size,)]:
        raise ValueError(
            f"noise must be one number or have shape ({size},), got {tuple(variance.shape)}"
        )
    check_finite("y", values)
    check_non_negative("noise", variance)
    return points, values, variance.expand(size)
