"""The matrix Bingham distribution."""

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsamp._core.arguments.checks import (
    Shape,
    broadcast_batch,
    check_finite,
    check_int,
    check_shape,
    check_square,
    check_values,
    check_vector,
)
from torchsamp._core.arguments.parameters import TensorLike, as_parameters, place
from torchsamp._core.arguments.precision import no_autocast, widened
from torchsamp._core.laws.following import FollowsParameters, argument, derived
from torchsamp._core.numerics.roots import check_symmetric, symmetrize
from torchsamp._core.random.chunks import chunk_limit
from torchsamp._core.random.noise import Generator, uniform
from torchsamp.matrices._pair_updates import rotate_all_pairs


class MatrixBingham(FollowsParameters):
    r"""The matrix Bingham law on n x k matrices with orthonormal columns.

    .. math:: p(Q) \propto \exp \operatorname{tr}(L Q^\top \Psi Q), \qquad Q^\top Q = I

    With k = n it lives on the orthogonal group, otherwise on a Stiefel manifold. Draws are
    approximate: each is the last state of its own Gibbs chain. The chain rotates pairs of columns
    as in `Hoff (2009) <https://doi.org/10.1198/jcgs.2009.07177>`__, "Simulation of the matrix
    Bingham-von Mises-Fisher distribution", and pairs of rows too. The normaliser is not computed,
    so this is not a ``Distribution`` and has no ``log_prob``.

    Args:
        matrix: The symmetric :math:`\Psi`, of shape (..., n, n), with eigenvalues of any sign.
        weights: The diagonal of L, of shape (..., k) with k at most n, in any order and of any
            sign. Columns of large weight gather around eigenvectors of large eigenvalue.
        validate_args: Whether to check the parameters and the argument of `unnormalized_log_prob`.

    Example:
        >>> law = ts.matrices.MatrixBingham([[3.0, 0.0], [0.0, 0.0]], weights=[2.0, 0.0])
        >>> law.sample((5,), num_sweeps=10).shape
        torch.Size([5, 2, 2])
        >>> law.unnormalized_log_prob(law.mode)
        tensor(6.)
    """

    _read_at_each_call = ("weights",)

    matrix: Tensor = argument()
    weights: Tensor = argument()
    batch_shape: torch.Size = derived()
    event_shape: torch.Size = derived()

    def __init__(
        self, matrix: TensorLike, weights: TensorLike, validate_args: bool | None = None
    ) -> None:
        self._follow(validate_args, matrix=matrix, weights=weights)

    def _build(self, matrix: TensorLike, weights: TensorLike) -> None:
        (matrix, weights), self._placement = as_parameters(matrix=matrix, weights=weights)
        n, k = check_square("matrix", matrix), check_vector("weights", weights)
        if k > n:
            raise ValueError(f"weights must have at most n = {n} entries, one a column, got {k}")
        self.batch_shape = broadcast_batch(matrix=matrix.shape[:-2], weights=weights.shape[:-1])
        self.event_shape = torch.Size([n, k])
        if self._validate_args:
            check_symmetric("matrix", matrix)
            check_finite("weights", weights)
        self.matrix, self.weights = symmetrize(matrix), weights
        with no_autocast(matrix.device):
            self._eigenvalues, self._eigenvectors = torch.linalg.eigh(self.matrix.detach())

    def __repr__(self) -> str:
        return f"MatrixBingham(matrix: {self.matrix.shape}, weights: {self.weights.shape})"

    @property
    def mode(self) -> Tensor:
        """A matrix of highest density, without gradients. Any column may change sign."""
        law = self._current()
        n, k = law.event_shape
        vectors = law._eigenvectors.expand(*law.batch_shape, n, n)
        indices = law._mode_indices(k).unsqueeze(-2).expand(*law.batch_shape, n, k)
        return vectors.gather(-1, indices).to(law._placement.dtype)

    def unnormalized_log_prob(self, value: TensorLike) -> Tensor:
        r"""The log density at ``value``, up to a function of the parameters.

        .. math:: \operatorname{tr}(L Q^\top \Psi Q)
        """
        law = self._current()
        wider = place(value, torch.empty(0, dtype=law._placement.dtype, device=law.matrix.device))
        frame = wider.tensor("value", value)
        if frame.shape[-2:] != law.event_shape:
            raise ValueError(
                f"value must end with the event shape {tuple(law.event_shape)}, "
                f"got shape {tuple(frame.shape)}"
            )
        broadcast_batch(value=frame.shape[:-2], law=law.batch_shape)
        with no_autocast(frame.device):
            if law._validate_args:
                identity = torch.eye(frame.shape[-1], device=frame.device)
                wide = widened(frame)  # a TF32 product alone would use up the tolerance
                error = (wide.mT @ wide - identity).abs()
                tolerance = max(1e-3, 4 * torch.finfo(place(value).dtype).eps)
                check_values("|value' value - I|", error, error <= tolerance, f"below {tolerance}")
            quadratic = (frame * (law.matrix.to(frame.dtype) @ frame)).sum(-2)
            return (quadratic * law.weights).sum(-1).to(wider.dtype)

    def sample(
        self,
        sample_shape: Shape = (),
        *,
        num_sweeps: int = 20,
        generator: Generator = None,
        progress: bool = False,
    ) -> Tensor:
        """The last states of independent chains, of shape ``sample_shape + batch_shape + (n, k)``.

        Args:
            sample_shape: How many chains to run for each member of the batch. They start at `mode`.
            num_sweeps: How often to update every pair of columns and of rows, at O(n^2 k) each.
            generator: The source of randomness; torch's global one by default.
            progress: Whether to show a progress bar.
        """
        law = self._current()
        shape = check_shape(sample_shape) + law.batch_shape
        num_sweeps = check_int("num_sweeps", num_sweeps, 1)
        (n, k), device = law.event_shape, law.matrix.device
        # Extra columns of weight 0 do not change the law of the first k. Rotating with one lets a
        # column leave the span of those k while the others stay fixed.
        width = min(n, 2 * k)
        # Only gaps between eigenvalues matter, and an offset would round them away.
        eigenvalues = law._eigenvalues - law._eigenvalues[..., n // 2, None]
        parameters = [
            values.expand(*law.batch_shape, values.shape[-1]).flatten().view(-1, values.shape[-1])
            for values in (eigenvalues, law._padded_weights(width), law._mode_indices(width))
        ]
        draws = law.matrix.new_empty(shape.numel(), n, k)
        step = max(1, chunk_limit(device) // (n * width))
        starts = range(0, len(draws), step)
        bar = tqdm(total=len(starts) * num_sweeps, unit="sweep", disable=not progress)
        with bar, no_autocast(device):
            for start in starts:
                chains = torch.arange(start, min(start + step, len(draws)), device=device)
                members = chains % law.batch_shape.numel()
                rows, columns, indices = (values[members].T.contiguous() for values in parameters)
                # In the eigenbasis of Psi, of shape (n, width, chains).
                state = rows.new_zeros(n, width, len(chains)).scatter_(0, indices[None], 1)
                for _ in range(num_sweeps):
                    rotate_all_pairs(state.transpose(0, 1), columns, rows, generator)
                    rotate_all_pairs(state, rows, columns, generator)
                    bar.update()
                draws[start : start + step] = _sign_and_orthonormalize(
                    state[:, :k].permute(2, 0, 1), generator
                )
            return (law._eigenvectors @ draws.view(*shape, n, k)).to(law._placement.dtype)

    def _padded_weights(self, width: int) -> Tensor:
        return torch.nn.functional.pad(self.weights.detach(), (0, width - self.event_shape[1]))

    def _mode_indices(self, width: int) -> Tensor:
        """The index of the eigenvector that each of the first ``width`` columns is at the mode."""
        order = self._padded_weights(self.event_shape[0]).argsort(dim=-1, stable=True)
        return order.argsort(-1)[..., :width]


def _sign_and_orthonormalize(frames: Tensor, generator: Generator) -> Tensor:
    """Draw the signs of rows and columns, which the density ignores, and undo rounding drift."""
    count, n, k = frames.shape
    signs = (uniform((count, n + k), frames, generator) < 0.5).to(frames.dtype).mul_(2).sub_(1)
    frames = frames.contiguous() * signs[:, :n, None] * signs[:, None, n:]
    return frames.baddbmm(frames, frames.mT @ frames, beta=1.5, alpha=-0.5)  # a Newton-Schulz step
