"""The conjugate prior of a multivariate normal's mean and covariance."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsamp._core.arguments import checks
from torchsamp._core.arguments.checks import Shape, broadcast_batch
from torchsamp._core.arguments.parameters import TensorLike, as_parameters, place
from torchsamp._core.arguments.precision import cast_finite, no_autocast, widened
from torchsamp._core.laws.following import FollowsParameters, argument, derived
from torchsamp._core.numerics import roots
from torchsamp._core.random.chunks import chunk_limit
from torchsamp._core.random.noise import Generator, normal
from torchsamp.distributions import MultivariateStudentT
from torchsamp.matrices._gaussian._family import factorize
from torchsamp.matrices._gaussian._inverse_wishart import InverseWishart
from torchsamp.matrices._gaussian._triangular import gram, gram_

_FEWEST_ROWS = 64  # per product, however large the batch


class MeanAndCovariance(NamedTuple):
    """Tensors of shapes (..., d) and (..., d, d)."""

    mean: Tensor
    covariance: Tensor


class MeanAndTril(NamedTuple):
    """A mean, and the Cholesky factor of its covariance."""

    mean: Tensor
    scale_tril: Tensor


class NormalInverseWishart(FollowsParameters):
    r"""The conjugate prior of a normal's mean m and covariance C.

    .. math:: C \sim \operatorname{InverseWishart}(\nu, S), \qquad m \mid C \sim N(\mu, C / \kappa)

    See `Murphy (2007) <https://www.cs.ubc.ca/~murphyk/Papers/bayesGauss.pdf>`__, "Conjugate
    Bayesian analysis of the Gaussian distribution". Draws and moments are pairs
    ``(mean, covariance)``. A torch distribution must draw single tensors, so this class has the
    usual methods but is not a ``Distribution``.

    Args:
        loc: The centre :math:`\mu` of the mean, of shape (..., d).
        mean_precision: The positive :math:`\kappa`; how many observations ``loc`` is worth.
        df: The degrees of freedom :math:`\nu`, any real number above d - 1.
        scale_matrix: The positive definite S, of shape (..., d, d).
        validate_args: Whether to check parameters and values; torch's default if ``None``.

    Example:
        >>> prior = ts.matrices.NormalInverseWishart([0.0, 0.0], 1.0, 4.0, torch.eye(2))
        >>> clusters = prior.posterior([[2.0, 0.0], [4.0, 3.0]], weights=[[1, 1], [0, 0]])
        >>> clusters.loc
        tensor([[2., 1.],
                [0., 0.]])
        >>> mean, scale_tril = clusters.sample_tril()
    """

    has_rsample = True
    _read_at_each_call = ("loc",)
    _expanded_to = torch.Size()  # by `expand`; each later build keeps this batch

    loc: Tensor = argument()
    mean_precision: Tensor = argument()
    df: Tensor = argument()
    scale_matrix: Tensor = argument()
    batch_shape: torch.Size = derived()

    def __init__(
        self,
        loc: TensorLike,
        mean_precision: TensorLike,
        df: TensorLike,
        scale_matrix: TensorLike,
        validate_args: bool | None = None,
    ) -> None:
        self._follow(
            validate_args, loc=loc, mean_precision=mean_precision, df=df, scale_matrix=scale_matrix
        )

    def _build(
        self, loc: TensorLike, mean_precision: TensorLike, df: TensorLike, scale_matrix: TensorLike
    ) -> None:
        (loc, precision, df, matrix), placement = as_parameters(
            loc=loc, mean_precision=mean_precision, df=df, scale_matrix=scale_matrix
        )
        checks.check_square("scale_matrix", matrix, checks.check_vector("loc", loc))
        batch = broadcast_batch(
            loc=loc.shape[:-1],
            mean_precision=precision.shape,
            df=df.shape,
            scale_matrix=matrix.shape[:-2],
        )
        if self._validate_args:
            checks.check_finite("loc", loc)
            checks.check_positive("mean_precision", precision)
        # This law rebuilds the inner one, so that need not follow anything.
        covariance = InverseWishart(df, matrix, self._validate_args)._current()
        covariance._placement = placement
        batch = broadcast_batch(parameters=batch, expanded=self._expanded_to)
        self._assemble(loc, precision, covariance.expand(batch))

    def __repr__(self) -> str:
        return f"NormalInverseWishart(d={self.loc.shape[-1]}, batch={tuple(self.batch_shape)})"

    def expand(self, batch_shape: Shape) -> Self:
        """Return this law with a larger batch shape, sharing its parameters."""
        law = self._current()
        new = law._with(law.loc, law.mean_precision, law._covariance.expand(batch_shape))
        new._expanded_to = new.batch_shape
        return new._following_like(self)

    def sample(self, sample_shape: Shape = (), *, generator: Generator = None) -> MeanAndCovariance:
        """Joint draws ``(mean, covariance)``, without gradients."""
        with torch.no_grad():
            return self.rsample(sample_shape, generator=generator)

    def rsample(
        self, sample_shape: Shape = (), *, generator: Generator = None
    ) -> MeanAndCovariance:
        """Like `sample`, with pathwise gradients in the parameters."""
        return MeanAndCovariance(
            *self._current()._draw_pairs(sample_shape, generator, as_tril=False)
        )

    def sample_tril(self, sample_shape: Shape = (), *, generator: Generator = None) -> MeanAndTril:
        """Joint draws ``(mean, scale_tril)``, with the covariance as its Cholesky factor."""
        with torch.no_grad():
            return self.rsample_tril(sample_shape, generator=generator)

    def rsample_tril(self, sample_shape: Shape = (), *, generator: Generator = None) -> MeanAndTril:
        """Like `sample_tril`, with pathwise gradients in the parameters."""
        return MeanAndTril(*self._current()._draw_pairs(sample_shape, generator, as_tril=True))

    def log_prob(self, value: Sequence[TensorLike]) -> Tensor:
        """The joint log density at the pair ``(mean, covariance)``."""
        return self._current()._log_prob(value, "covariance")

    def log_prob_tril(self, value: Sequence[TensorLike]) -> Tensor:
        """The same density, from the pair ``(mean, scale_tril)``; no Jacobian is added."""
        return self._current()._log_prob(value, "scale_tril")

    @property
    def mean(self) -> MeanAndCovariance:
        """The expected mean (NaN unless df > d) and covariance (NaN unless df > d + 1)."""
        joint = self._current()
        exists = joint.df[..., None] > joint.loc.shape[-1]
        return joint._pair(joint.loc.where(exists, math.nan), joint._covariance.mean)

    @property
    def variance(self) -> MeanAndCovariance:
        """The variance of each entry; infinite if it diverges, NaN if there is no mean either."""
        joint = self._current()
        excess = joint.df[..., None] - (joint.loc.shape[-1] + 1)
        divisor = joint.mean_precision[..., None] * excess.where(excess > 0, 1)
        variance = (joint.scale_matrix.diagonal(0, -2, -1) / divisor).where(excess > 0, math.inf)
        return joint._pair(variance.where(excess > -1, math.nan), joint._covariance.variance)

    @property
    def mode(self) -> MeanAndCovariance:
        """The pair of highest joint density."""
        joint = self._current()
        divisor = joint.df[..., None, None] + (joint.loc.shape[-1] + 2)
        return joint._pair(joint.loc, joint.scale_matrix / divisor)

    def posterior(self, data: TensorLike, weights: TensorLike | None = None) -> Self:
        r"""The law of the mean and covariance after observing normal ``data``.

        .. math::

            \kappa' &= \kappa + \sum_i w_i, \qquad \nu' = \nu + \sum_i w_i, \qquad
            \mu' = \frac{\kappa \mu + \sum_i w_i x_i}{\kappa'} \\
            S' &= S + \sum_i w_i (x_i - \mu') (x_i - \mu')^\top
            + \kappa (\mu' - \mu) (\mu' - \mu)^\top

        The leading axes of both arguments broadcast with the batch. The result keeps this law's
        dtype. A member with no rows, or with zero weights only, stays the prior.

        Args:
            data: Finite observations, of shape (..., n, d).
            weights: How many times each row counts: non-negative and broadcasting to (..., n).
                Weights of shape (k, n), one-hot or soft, give the posteriors of k clusters.
        """
        joint = self._current()
        prior, size = joint._covariance, joint.loc.shape[-1]
        placement, validate = prior._placement, prior._validate_args
        data, weights = joint._observations(data, 1.0 if weights is None else weights)
        with no_autocast(placement.device):
            loc, precision = widened(joint.loc), widened(joint.mean_precision)[..., None]
            total, weighted_sum = weights.sum(-1), roots.apply_matrix(data.mT, weights)
            shift = (weighted_sum - total[..., None] * loc) / (precision + total[..., None])
            # Measured from the new centre, every term is semidefinite, and none divides by the
            # total weight, which may be 0.
            increment = _scatter(data, weights, loc + shift)
            increment = increment + precision[..., None] * shift[..., None] * shift[..., None, :]
            increment = roots.symmetrize(increment)
            # Start from the prior's factor, which keeps small eigenvalues that the rounded matrix
            # has lost.
            scale = gram(widened(prior._tril)) + increment
            tril = roots.cholesky("the posterior's scale_matrix", scale, validate=validate)
        working = placement.working
        covariance = InverseWishart.__new__(InverseWishart)
        covariance._validate_args = validate
        covariance.scale_matrix = (joint.scale_matrix + increment).to(working)
        covariance._assemble((joint.df + total).to(working), tril.to(working), placement)
        centre = (loc + shift).to(working).expand(*covariance.batch_shape, size)
        return joint._with(
            centre, (joint.mean_precision + total).to(working), covariance
        )._unfollowed()

    def predictive(self) -> MultivariateStudentT:
        r"""The law of one new observation, with its mean and covariance integrated out.

        .. math:: x \sim t_{\nu - d + 1}\left(\mu, \frac{\kappa + 1}{\kappa (\nu - d + 1)} S\right)
        """
        joint = self._current()
        covariance, df = joint._covariance, joint.df - (joint.loc.shape[-1] - 1)
        multiplier = ((1 + 1 / joint.mean_precision) / df).sqrt()
        root = roots.Root(covariance._tril * multiplier[..., None, None], True)
        law = MultivariateStudentT.__new__(MultivariateStudentT)
        law._validate_args = joint._validate_args
        law._assemble(df, joint.loc, root, covariance._placement)
        return law._unfollowed()

    def _assemble(self, loc: Tensor, precision: Tensor, covariance: InverseWishart) -> None:
        self._covariance, self.batch_shape = covariance, covariance.batch_shape
        self.loc = loc.expand(*self.batch_shape, loc.shape[-1])
        self.mean_precision = precision.expand(self.batch_shape)
        self.df, self.scale_matrix = covariance.df, covariance.scale_matrix

    def _with(self, loc: Tensor, precision: Tensor, covariance: InverseWishart) -> Self:
        new = copy.copy(self)
        new._assemble(loc, precision, covariance)
        return new

    def _pair(self, mean: Tensor, covariance: Tensor) -> MeanAndCovariance:
        dtype = self._covariance._placement.dtype
        return MeanAndCovariance(mean.to(dtype), covariance.to(dtype))

    def _draw_pairs(
        self, sample_shape: Shape, generator: Generator, as_tril: bool
    ) -> tuple[Tensor, Tensor]:
        law = self._covariance

        def draw(shape: torch.Size, generator: Generator) -> Tensor:
            tril = law._draw_tril(shape, generator)
            noise = normal(tril.shape[:-1], tril, generator)
            offset = (tril * noise[..., None, :]).sum(-1)
            mean = torch.addcmul(self.loc, offset, self.mean_precision.rsqrt()[..., None])
            matrix = law._cast_tril(tril) if as_tril else law._cast_draws(gram_(tril))
            return torch.cat([cast_finite(mean, matrix.dtype)[..., None, :], matrix], -2)

        stacked = law._draw_all(sample_shape, generator, draw)
        return stacked[..., 0, :].contiguous(), stacked[..., 1:, :].contiguous()

    def _log_prob(self, value: Sequence[TensorLike], name: str) -> Tensor:
        if not isinstance(value, (tuple, list)) or len(value) != 2:
            raise TypeError(f"value must be a pair (mean, {name}), got {value!r:.80}")
        law, size = self._covariance, self.loc.shape[-1]
        placement = place(*value, self.loc.new_empty(0, dtype=law._placement.dtype))
        mean, matrix = placement.tensor("mean", value[0]), placement.tensor(name, value[1])
        checks.check_vector("mean", mean, size)
        checks.check_square(name, matrix, size)
        broadcast_batch(mean=mean.shape[:-1], law=self.batch_shape, **{name: matrix.shape[:-2]})
        if law._validate_args:
            checks.check_finite("mean", mean)
        with no_autocast(placement.device):
            if name == "covariance":
                tril, outside = factorize(name, matrix, law._validate_args)
            else:
                tril = widened(roots.given_tril(name, matrix, validate=law._validate_args))
                outside = matrix.new_zeros((), dtype=torch.bool)
            precision = widened(self.mean_precision)
            distance = roots.solve_tril(tril, widened(mean) - self.loc).square().sum(-1)
            mean_term = (size * (precision / (2 * math.pi)).log() - precision * distance) / 2
            joint = law._log_prob_tril(tril) + mean_term - roots.half_log_det(tril)
        return joint.masked_fill(outside, -math.inf).to(placement.dtype)

    def _observations(self, data: TensorLike, weights: TensorLike) -> tuple[Tensor, Tensor]:
        """Checked and `widened`, with a weight for every row."""
        placement, size = self._covariance._placement, self.loc.shape[-1]
        data, weights = placement.tensor("data", data), placement.tensor("weights", weights)
        if data.dim() < 2 or data.shape[-1] != size:
            raise ValueError(f"data must have shape (..., n, {size}), got {tuple(data.shape)}")
        rows = data.shape[-2]
        if weights.dim() and weights.shape[-1] not in (1, rows):
            raise ValueError(f"weights must have shape (..., {rows}), got {tuple(weights.shape)}")
        broadcast_batch(data=data.shape[:-2], weights=weights.shape[:-1], law=self.batch_shape)
        if self._covariance._validate_args:
            checks.check_finite("data", data)
            checks.check_non_negative("weights", weights)
        return widened(data), widened(weights).expand(*weights.shape[:-1], rows)


def _scatter(data: Tensor, weights: Tensor, centre: Tensor) -> Tensor:
    """The weighted sum of ``(x - centre) (x - centre)^T``, a few rows at a time."""
    step = max(_FEWEST_ROWS, chunk_limit(data.device) // max(1, centre.numel()))
    total = centre.new_zeros(*centre.shape, centre.shape[-1])
    for rows, counts in zip(data.split(step, -2), weights.split(step, -1), strict=True):
        offsets = rows.mT.contiguous() - centre[..., None]  # (..., d, rows)
        total = total + (offsets * counts[..., None, :]) @ offsets.mT
    return total
