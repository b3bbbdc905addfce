"""Importance sampling, plain and self-normalised."""

import math
import warnings

import torch
from torch import Tensor
from torch.distributions import Distribution
from tqdm.auto import tqdm

from torchsamp._core.arguments.checks import check_callable, check_finite, check_int
from torchsamp._core.arguments.parameters import TensorLike, as_parameters, as_tensor
from torchsamp._core.arguments.precision import no_autocast, widened
from torchsamp._core.laws.foreign import draw_from
from torchsamp._core.random.noise import Generator
from torchsamp.montecarlo._calls import (
    Function,
    inspect_law,
    log_ratio,
    points_per_call,
    values_at,
)
from torchsamp.montecarlo._estimate import Estimate, cast_estimate, root_sum_of_squares
from torchsamp.montecarlo._pareto import ParetoWarning, pareto_k, pareto_limit
from torchsamp.montecarlo._resampling import check_log_weights, resample


class WeightedSample:
    """Independent draws from a proposal q, with weights :math:`w = p / q` for a target p.

    Each method warns with `ParetoWarning` if the terms that it sums have too heavy a tail, by the
    test of `Vehtari et al. (2024) <https://arxiv.org/abs/1507.02646>`__, "Pareto smoothed
    importance sampling". The weights themselves are never smoothed.

    Args:
        draws: Of shape ``(n, ...)``, with n at least 2.
        log_weights: log w, of shape ``(n,)``; -inf for no weight.

    Example:
        >>> WeightedSample([1.0, 2.0, 3.0], [0.0, 0.0, -math.inf]).effective_sample_size
        2.0
    """

    def __init__(self, draws: TensorLike, log_weights: TensorLike) -> None:
        (self.log_weights,), placement = as_parameters(log_weights=log_weights)
        self.draws = as_tensor("draws", draws, None, placement.device)
        if self.log_weights.shape != self.draws.shape[:1] or self.log_weights.numel() < 2:
            raise ValueError(
                "draws and log_weights must have shapes (n, ...) and (n,) with n at least 2, "
                f"got {tuple(self.draws.shape)} and {tuple(self.log_weights.shape)}"
            )
        check_log_weights(self.log_weights)

    def __repr__(self) -> str:
        return (
            f"WeightedSample({len(self.draws)} draws, "
            f"effective_sample_size={self.effective_sample_size:.1f}, pareto_k={self.pareto_k:.2f})"
        )

    @property
    def effective_sample_size(self) -> float:
        r"""Kish's :math:`(\sum_i w_i)^2 / \sum_i w_i^2`, from 1 to n."""
        return 1 / self._normalized_weights().detach().square().sum().item()

    @property
    def pareto_k(self) -> float:
        """The tail index k of the weights. Their moments of order 1/k and above are infinite."""
        return pareto_k(self._normalized_weights()[:, None]).item()

    def log_normalizer(self) -> Estimate:
        r"""Estimates the log of the integral of p, biased low by O(1/n).

        .. math:: \log \int p(x) \, dx \approx \log \frac{1}{n} \sum_i w_i
        """
        size, weights = len(self.draws), self._normalized_weights()
        self._warn_if_heavy_tailed(weights[:, None])
        value = widened(self.log_weights).logsumexp(0) - math.log(size)
        return cast_estimate(value, weights.std() * math.sqrt(size), self.log_weights.dtype)

    def expectation(self, function: Function, *, self_normalized: bool = True) -> Estimate:
        r"""Estimates the mean of ``function`` under the target.

        The self-normalised and the plain estimate are

        .. math::

            \frac{\sum_i w_i f(x_i)}{\sum_i w_i}
            \qquad \text{and} \qquad \frac{1}{n} \sum_i w_i f(x_i).

        Args:
            function: Maps n draws to shape ``(n, ...)``. It sees only draws of positive weight.
            self_normalized: If true, the first, which needs no normalised p and has a bias of
                O(1/n) and a delta-method standard error. If false, the second, which is unbiased
                for :math:`\int f p` and is the one to use for rare events.
        """
        check_callable("function", function)
        size, positive = len(self.draws), self.log_weights > -math.inf
        with no_autocast(self.draws.device):
            found = values_at(function, self.draws[positive])
        dtype = torch.promote_types(found.dtype, self.log_weights.dtype)
        found = widened(found.to(dtype))
        check_finite("the values of function", found)
        shape = found.shape[1:]
        values = found.new_zeros(size, shape.numel())
        values[positive] = found.reshape(len(found), shape.numel())
        if self_normalized:
            weights = self._normalized_weights()[:, None]
            value = (weights * values).sum(0)
            terms = (weights * (values - value)).detach()
            error = root_sum_of_squares(terms)
            self._warn_if_heavy_tailed(torch.cat([weights, terms[:, error > 0].abs()], 1))
        else:
            # Scale by the largest weight at which the function is not 0. For a rare event, the
            # largest of all weights can be so much larger that every term would underflow.
            logs = widened(self.log_weights)[:, None]
            scale = logs.detach().where(values != 0, -math.inf).amax(0).nan_to_num(neginf=0)
            terms = (logs - scale).clamp(max=80).exp() * values
            mean = terms.mean(0)
            error = root_sum_of_squares(terms - mean) / math.sqrt(size * (size - 1))
            value, error = mean * scale.exp(), error * scale.exp()
            self._warn_if_heavy_tailed(terms.abs())
        return cast_estimate(value.view(shape), error.view(shape), dtype)

    def resample(
        self, num_draws: int, *, method: str = "multinomial", generator: Generator = None
    ) -> Tensor:
        """``num_draws`` of the draws, picked by `resample`. They roughly follow the target."""
        indices = resample(self.log_weights, num_draws, method=method, generator=generator)
        self._warn_if_heavy_tailed(self._normalized_weights()[:, None])
        return self.draws[indices]

    def _normalized_weights(self) -> Tensor:
        return widened(self.log_weights).softmax(0)

    def _warn_if_heavy_tailed(self, terms: Tensor) -> None:
        k, limit = max(pareto_k(terms).tolist(), default=0), pareto_limit(len(terms))
        if k > limit:
            warnings.warn(
                f"Pareto k is {k:.2f}, above {limit:.2f}: too few of the {len(terms)} draws carry "
                "this result; use a proposal with heavier tails, or nearer to where it matters",
                ParetoWarning,
                stacklevel=3,
            )


def importance_sample(
    log_prob: Function,
    proposal: Distribution,
    num_draws: int,
    *,
    chunk_size: int | None = None,
    progress: bool = False,
    generator: Generator = None,
) -> WeightedSample:
    """Draws from a proposal q and weights the draws for a target p, in log space.

    Gradients reach the parameters of ``log_prob``, and not those of the proposal.

    Args:
        log_prob: Maps n points to the n values of log p; -inf outside the support.
        proposal: Any torch distribution that covers the target. One draw of it, batch axes
            included, is one point.
        num_draws: How many to draw. All are kept.
        chunk_size: The most points in one call of ``log_prob``.
        progress: Whether to show a progress bar.
        generator: The source of randomness, also for a proposal that does not take one.

    Example:
        >>> from torch.distributions import Normal
        >>> sample = importance_sample(Normal(0.0, 1.0).log_prob, Normal(6.0, 1.0), 100_000)
        >>> print(f"{sample.expectation(lambda z: z > 6, self_normalized=False).value:.0e}")
        1e-09
    """
    check_callable("log_prob", log_prob)
    size = check_int("num_draws", num_draws, 2)
    point, placement = inspect_law("proposal", proposal)
    step, draws, log_weights = points_per_call(chunk_size, point, placement.device), [], []
    bar = tqdm(total=size, unit="draw", unit_scale=True, disable=not progress)
    with bar, no_autocast(placement.device):
        for start in range(0, size, step):
            draws.append(draw_from(proposal, (min(step, size - start),), generator))
            log_weights.append(log_ratio(log_prob, proposal, draws[-1])[0])
            bar.update(len(draws[-1]))
    return WeightedSample(torch.cat(draws), torch.cat(log_weights))
