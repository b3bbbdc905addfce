"""The random triangular factor of Bartlett's decomposition."""

import torch
from torch import Tensor

from torchsamp._core.quirks.eager import can_read, is_traced
from torchsamp._core.random.gamma import gamma_factors
from torchsamp._core.random.noise import Generator, normal, plain_gamma

_FEW_MATRICES = 256
_FEW_ENTRIES = 4096


class Bartlett:
    """Lower-triangular matrices with chi draws on the diagonal and standard normals below it.

    Args:
        half_df: Half the degrees of freedom of each diagonal entry, of shape (..., d).
        floor: Stands in for diagonal entries that would underflow.
        tiny_size: The largest d at which a large batch is stored with the batch innermost. That
            layout is for the CPU only: it is processed column by column, and on an accelerator
            each column would cost kernel launches.
    """

    def __init__(self, half_df: Tensor, floor: float, tiny_size: int) -> None:
        self.half_df, self.floor, self.size = half_df, floor, half_df.shape[-1]
        self.is_tiny = self.size <= tiny_size and can_read(half_df)
        self.may_underflow = not can_read(half_df) or bool((half_df < 1).any())

    def draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        """Draws of ``shape + (d, d)``, where ``shape`` ends with the batch."""
        half_df = self.half_df.expand(*shape, self.size) if shape else self.half_df
        if is_traced():  # a trace cannot write the diagonal in place
            noise = normal((*shape, self.size, self.size), half_df, generator)
            return noise.tril(-1) + self._chi(half_df, generator).diag_embed()
        if self.is_tiny and shape.numel() >= max(_FEW_MATRICES, 40 * self.size):
            factors = self._normals_batch_innermost(shape, generator)
            chi = self._chi(half_df.movedim(-1, 0), generator).movedim(0, -1)
        else:
            factors = self._normals(shape, generator)
            chi = self._chi(half_df, generator)
        factors.diagonal(0, -2, -1).copy_(chi)
        return factors

    def _normals_batch_innermost(self, shape: torch.Size, generator: Generator) -> Tensor:
        size, like = self.size, self.half_df
        factors = like.new_zeros(size, size, *shape)
        rows, columns = torch.tril_indices(size, size, -1, device=like.device)
        noise = normal((len(rows), *shape), like, generator)
        factors.flatten(0, 1).index_copy_(0, rows * size + columns, noise)
        return factors.movedim((0, 1), (-2, -1))

    def _normals(self, shape: torch.Size, generator: Generator) -> Tensor:
        """Stored by column, as the products and solves that follow want them."""
        size, count = self.size, shape.numel()
        if count < 2 or count * size * size < _FEW_ENTRIES or not self.half_df.is_cpu:
            return normal((*shape, size, size), self.half_df, generator).triu_().mT
        # Normals are the main cost, so each square of them supplies two triangles. The second comes
        # from reading the square backwards, which is faster than transposing it.
        noise = normal((count - count // 2, size, size), self.half_df, generator)
        upper = noise.new_empty(count, size, size)
        torch.triu(noise, out=upper[: len(noise)])
        backwards = noise[: count // 2].flatten(1).flip(1).view(-1, size, size)
        torch.triu(backwards, out=upper[len(noise) :])
        return upper.view(*shape, size, size).mT

    def _chi(self, half_df: Tensor, generator: Generator) -> Tensor:
        if self.may_underflow or is_traced() or half_df.numel() >= _FEW_ENTRIES:
            draws, log_boost = gamma_factors(half_df, half_df.shape, generator)
        else:  # looking for underflow again would cost more than these few draws
            draws, log_boost = plain_gamma(half_df, generator), None
        chi = (draws + draws).sqrt_()
        # Take the boost's square root in log space, since chi squared may underflow where chi does
        # not.
        return chi if log_boost is None else (chi * (log_boost / 2).exp()).clamp(min=self.floor)
