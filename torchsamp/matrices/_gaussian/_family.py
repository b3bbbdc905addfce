"""What the Wishart and inverse Wishart laws share: both are drawn and evaluated as factors."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import Shape, broadcast_batch, check_square
from torchsamp._core.arguments.parameters import Placement, TensorLike
from torchsamp._core.arguments.precision import cast_finite, cast_positive, no_autocast, widened
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.law import Law
from torchsamp._core.numerics import roots
from torchsamp._core.quirks.eager import is_traced
from torchsamp._core.random.noise import Generator
from torchsamp.matrices._gaussian._bartlett import Bartlett
from torchsamp.matrices._gaussian._triangular import gram, gram_


class WishartFamily(Law):
    """A law on symmetric matrices with degrees of freedom and a scale that members may share."""

    has_rsample = True
    _chunk_elements = 1_400_000  # large, since a chunk may take several operations per column
    df: Tensor = argument()
    _tril: Tensor  # the scale's Cholesky factor, not expanded

    def sample_tril(self, sample_shape: Shape = (), *, generator: Generator = None) -> Tensor:
        """Lower-triangular T such that ``T @ T.mT`` is a draw; that product is never formed.

        The diagonal is positive even where the product would be singular to rounding.
        """
        with torch.no_grad():
            return self.rsample_tril(sample_shape, generator=generator)

    def rsample_tril(self, sample_shape: Shape = (), *, generator: Generator = None) -> Tensor:
        """Like `sample_tril`, with pathwise gradients in the parameters."""
        law = self._current()
        return law._draw_all(
            sample_shape, generator, lambda *request: law._cast_tril(law._draw_tril(*request))
        )

    def log_prob_tril(self, value: TensorLike) -> Tensor:
        """``log_prob(value @ value.mT)``, from the Cholesky factor ``value``.

        This is the density of the matrix, not of its factor: no Jacobian is added.
        """

        law = self._current()

        def evaluate(tril: Tensor) -> Tensor:
            tril = roots.given_tril("value", tril, validate=law._validate_args)
            return law._log_prob_tril(widened(tril))

        return law._evaluate(evaluate, value, validate=True)

    def _assemble(self, df: Tensor, tril: Tensor, placement: Placement) -> None:
        self.df, self._tril = df, tril
        self._fixed_bartlett = None if df.requires_grad else self._bartlett(df)
        batch = broadcast_batch(df=df.shape, scale=tril.shape[:-2])
        self._declare(batch, tril.shape[-2:], placement)

    def _draw_bartlett(self, shape: torch.Size, generator: Generator) -> Tensor:
        """Draw Bartlett factors. The `Bartlett` object is reused, unless df is being learned."""
        return (self._fixed_bartlett or self._bartlett(self.df)).draw(shape, generator)

    def _bartlett(self, df: Tensor) -> Bartlett:
        raise NotImplementedError

    def _draw_tril(self, shape: torch.Size, generator: Generator) -> Tensor:
        raise NotImplementedError

    def _log_prob_tril(self, tril: Tensor) -> Tensor:
        """The log density at a `widened` factor."""
        raise NotImplementedError

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        return gram_(self._draw_tril(shape, generator))

    def _draw_all(
        self,
        sample_shape: Shape,
        generator: Generator,
        draw: Callable[[torch.Size, Generator], Tensor] | None = None,
    ) -> Tensor:
        return super()._draw_all(sample_shape, generator, draw).contiguous()

    def _cast_tril(self, tril: Tensor) -> Tensor:
        """To the result's dtype, keeping entries finite and the diagonal positive."""
        dtype = self._placement.dtype
        cast = cast_finite(tril, dtype)
        diagonal = cast_positive(tril.diagonal(0, -2, -1), dtype)
        if is_traced():
            return cast.tril(-1) + diagonal.diag_embed()
        cast.diagonal(0, -2, -1).copy_(diagonal)
        return cast

    def _check_value(self, value: Tensor, rounded: bool) -> None:
        """Check only the shape. The density checks the support when it factorises the value."""
        super()._check_value(value, rounded=True)

    def _log_prob(self, value: Tensor) -> Tensor:
        tril, outside = factorize("value", value, self._validate_args)
        return self._log_prob_tril(tril).masked_fill(outside, -math.inf)

    def _scale(self) -> Tensor:
        with no_autocast(self._tril.device):
            return gram(self._tril).expand(self._extended_shape())


def factorize(name: str, matrix: Tensor, validate: bool) -> tuple[Tensor, Tensor]:
    """`widened` Cholesky factors, and a mask of the matrices with none, which get the identity."""
    size = check_square(name, matrix)
    if validate:
        roots.check_symmetric(name, matrix)
    matrix = widened(matrix)
    tril, info = torch.linalg.cholesky_ex(matrix)
    outside = info > 0
    if (is_traced() and not validate) or outside.any():
        if validate:
            smallest = torch.linalg.eigvalsh(matrix.detach()[outside]).min().item()
            raise ValueError(
                f"{name} must be positive definite, got an eigenvalue {smallest:.4g}; for draws "
                "that are singular to rounding, use sample_tril and log_prob_tril"
            )
        identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
        tril = torch.linalg.cholesky_ex(identity.where(outside[..., None, None], matrix)).L
    return tril, outside


def descending_half_df(df: Tensor, size: int) -> Tensor:
    """``(df - i) / 2`` for i from 0 to ``size - 1``, along a new last axis."""
    return (df[..., None] - torch.arange(size, dtype=df.dtype, device=df.device)) / 2


def log_multigamma(df: Tensor, size: int) -> Tensor:
    """The log of the multivariate gamma function at ``df / 2``."""
    return descending_half_df(df, size).lgamma().sum(-1) + size * (size - 1) / 4 * math.log(math.pi)


def multidigamma(df: Tensor, size: int) -> Tensor:
    """The derivative of that logarithm, at ``df / 2``."""
    return descending_half_df(df, size).digamma().sum(-1)


def trace_of_ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """``tr(B^-1 A)``, from the Cholesky factors of A and B."""
    return roots.solve_tril(denominator[..., None, :, :], numerator.mT).square().sum((-2, -1))


def log_kernel(df: Tensor, numerator: Tensor, denominator: Tensor) -> Tensor:
    """The log density of either law at X, plus ``(d + 1) / 2 log det X``.

    It depends only on the ratio of X to the scale, or of the scale to X, given here as factors.
    """
    size = numerator.shape[-1]
    half_log_ratio = roots.half_log_det(numerator) - roots.half_log_det(denominator)
    return (
        df * (half_log_ratio - size / 2 * math.log(2))
        - trace_of_ratio(numerator, denominator) / 2
        - log_multigamma(df, size)
    )


def divergence(
    p: WishartFamily, q: WishartFamily, numerator: Tensor, denominator: Tensor
) -> Tensor:
    """KL(p || q), given factors whose ratio is p's Wishart scale over q's."""
    if p.event_shape != q.event_shape:
        raise ValueError(
            f"p and q must have one event shape, got {tuple(p.event_shape)} and "
            f"{tuple(q.event_shape)}"
        )
    broadcast_batch(p=p.batch_shape, q=q.batch_shape)
    size = p.event_shape[0]
    p_df, q_df, numerator, denominator = map(widened, (p.df, q.df, numerator, denominator))
    with no_autocast(p_df.device):
        result = (
            q_df * (roots.half_log_det(denominator) - roots.half_log_det(numerator))
            + p_df / 2 * (trace_of_ratio(numerator, denominator) - size)
            + (log_multigamma(q_df, size) - log_multigamma(p_df, size))
            + (p_df - q_df) / 2 * multidigamma(p_df, size)
        )
    return result.to(torch.promote_types(p._placement.dtype, q._placement.dtype))
