"""The Dirichlet distribution."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.arguments.checks import Shape, check_positive, check_vector
from torchsamp._core.arguments.parameters import TensorLike, as_parameters, compact
from torchsamp._core.arguments.precision import cast_finite, cast_positive, widened
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.law import Law
from torchsamp._core.quirks import private
from torchsamp._core.quirks.devices import has_float64
from torchsamp._core.quirks.eager import can_read, is_traced
from torchsamp._core.random.gamma import gamma_factors
from torchsamp._core.random.noise import Generator
from torchsamp.distributions._edges import log_power
from torchsamp.distributions._supports import SHORT_SIMPLEX, simplex

# The concentrations for which torch's gradient of a share is accurate.
_ACCURATE_RANGE = 0.3, 1e4


class Dirichlet(Law, torch.distributions.Dirichlet):
    r"""The Dirichlet law on the simplex.

    .. math:: p(x) = \frac{\Gamma(\sum_i a_i)}{\prod_i \Gamma(a_i)} \prod_i x_i^{a_i - 1}

    A draw is a vector of :math:`\operatorname{Gamma}(a_i)` draws divided by their sum. torch's
    gamma draws underflow for small a, which puts its Dirichlet draws in the centre instead of the
    corners. Here the factor that underflows is normalised in log space.

    Args:
        concentration: The positive a, of shape (..., d).
        validate_args: Whether to check parameters and values; torch's default if ``None``.

    Example:
        >>> law = ts.distributions.Dirichlet([1e-6, 1e-6, 1e-6])
        >>> law.sample().max()
        tensor(1.)
        >>> law.sample_log((1000,)).isfinite().all()
        tensor(True)
    """

    _batched = {"concentration": 1}  # noqa: RUF012
    _splits_batch = True
    _read_at_each_call = ("concentration",)

    concentration: Tensor = argument()

    def __init__(self, concentration: TensorLike, validate_args: bool | None = None) -> None:
        self._follow(validate_args, concentration=concentration)

    def _build(self, concentration: TensorLike) -> None:
        (self.concentration,), placement = as_parameters(concentration=concentration)
        size = check_vector("concentration", self.concentration)
        if self._validate_args:
            check_positive("concentration", self.concentration)
        self._declare(self.concentration.shape[:-1], size, placement)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        """The simplex, with room for the rounding of a long sum."""
        return constraints.simplex if self.event_shape[0] <= SHORT_SIMPLEX else simplex

    def sample_log(self, sample_shape: Shape = (), *, generator: Generator = None) -> Tensor:
        """The logarithms of draws, accurate also where the draws themselves underflow."""
        with torch.no_grad():
            return self.rsample_log(sample_shape, generator=generator)

    def rsample_log(self, sample_shape: Shape = (), *, generator: Generator = None) -> Tensor:
        """Like `sample_log`, with pathwise gradients in the concentration."""
        law = self._current()
        return law._draw_all(sample_shape, generator, law._draw_log)

    def _draw_factors(
        self, shape: torch.Size, generator: Generator
    ) -> tuple[Tensor, Tensor | None]:
        """`gamma_factors`, with each row rescaled so that its largest boost is 1."""
        draws, log_boost = gamma_factors(self.concentration, shape + self.event_shape, generator)
        if log_boost is None:
            return draws, None
        # A concentration of at least 1 has a boost of 1, so its row needs no rescaling.
        a = compact(self.concentration, 1)
        if can_read(a) and a.numel() < draws.numel() and (a.amax(-1) >= 1).all():
            return draws, log_boost
        return draws, log_boost - log_boost.detach().amax(-1, keepdim=True)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        draws, log_boost = self._draw_factors(shape, generator)
        if not (draws.requires_grad or is_traced()):
            draws = draws if log_boost is None else draws.mul_(log_boost.exp_())
            return draws.div_(draws.sum(-1, keepdim=True))
        return differentiable_shares(self.concentration, draws, log_boost)

    def _draw_log(self, shape: torch.Size, generator: Generator) -> Tensor:
        draws, log_boost = self._draw_factors(shape, generator)
        logs = draws.log() if log_boost is None else draws.log() + log_boost
        return cast_finite(logs.log_softmax(-1), self._placement.dtype)

    def _cast_draws(self, draws: Tensor) -> Tensor:
        return cast_positive(draws, self._placement.dtype, overwrite=True)

    def _log_prob(self, value: Tensor) -> Tensor:
        a = widened(self.concentration)
        return log_power(a - 1, widened(value)).sum(-1) - _log_beta(compact(a, 1))

    def _mode(self) -> Tensor:
        # If no a is above 1, the mode is the corner of the largest a. torch takes the first corner.
        a = self.concentration
        peaks_at_corner = (a <= 1).all(-1, keepdim=True) & (a < 1).any(-1, keepdim=True)
        corner = torch.zeros_like(a).scatter(-1, a.argmax(-1, keepdim=True), 1)
        excess = corner.where(peaks_at_corner, (a - 1).clamp(min=0))
        return excess / excess.sum(-1, keepdim=True)

    def _variance(self) -> Tensor:
        a = widened(self.concentration)
        total = a.sum(-1, keepdim=True)
        return (a / total) * ((total - a) / total) / (total + 1)

    def _entropy(self) -> Tensor:
        a = widened(self.concentration)
        mean_log = a.digamma() - a.sum(-1, keepdim=True).digamma()
        return _log_beta(a) - ((a - 1) * mean_log).sum(-1)


def differentiable_shares(a: Tensor, draws: Tensor, log_boost: Tensor | None) -> Tensor:
    """Gamma draws over their sum, with torch's Dirichlet gradient wherever that is accurate.

    Elsewhere the gradient is that of the gamma draws, which is noisier. The largest boost in each
    row must be 1.
    """
    draws = draws if log_boost is None else draws * log_boost.exp()
    shares = draws / draws.sum(-1, keepdim=True)
    if not torch.is_grad_enabled() or a.shape[-1] == 1 or not has_float64(a.device):
        return shares
    in_range = ((a >= _ACCURATE_RANGE[0]) & (a <= _ACCURATE_RANGE[1])).all(-1, keepdim=True)
    less_noisy = _DirichletGradient.apply(a.where(in_range, 1), draws.detach().where(in_range, 1))
    return less_noisy if can_read(a) and in_range.all() else less_noisy.where(in_range, shares)


class _DirichletGradient(torch.autograd.Function):
    """Normalises gamma draws, with torch's Dirichlet gradient (Jankowiak and Obermeyer 2018).

    That gradient depends only on the shares. The gamma draws' own also depends on their sum,
    which adds noise.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(concentration: Tensor, draws: Tensor) -> Tensor:
        return draws / draws.sum(-1, keepdim=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        concentration, draws = ctx.saved_tensors
        # In float64, since float32 would round away a share's small distance from 1.
        shares = draws.double() / draws.double().sum(-1, keepdim=True)
        a = concentration.double().expand(shares.shape)
        total = a.sum(-1, keepdim=True).expand(shares.shape)
        slopes = private.dirichlet_grad(shares.clamp(1e-300, 1 - 2**-53), a, total)
        result = slopes * (grad - (shares * grad).sum(-1, keepdim=True))
        return result.sum_to_size(concentration.shape).to(concentration.dtype), None


def _log_beta(concentration: Tensor) -> Tensor:
    return concentration.lgamma().sum(-1) - concentration.sum(-1).lgamma()
