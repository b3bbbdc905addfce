"""Correlation matrices of batches of samples."""

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_finite, check_values
from torchsamp._core.arguments.parameters import Placement, TensorLike, as_tensor, place
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.numerics.roots import symmetrize
from torchsamp._core.random.chunks import chunk_limit
from torchsamp.stats._ranks import average_ranks, run_starts, sort

_BLOCK_ELEMENTS = 1 << 20


def pearson(x: TensorLike) -> Tensor:
    r"""Pearson's correlations of the columns of ``x``, from ``(..., n, d)`` to ``(..., d, d)``.

    .. math::

        r_{jk} = \frac{\sum_i (x_{ij} - \bar x_j) (x_{ik} - \bar x_k)}
        {\sqrt{\sum_i (x_{ij} - \bar x_j)^2 \sum_i (x_{ik} - \bar x_k)^2}}

    Unlike ``torch.corrcoef`` it is batched and takes observations as rows. It is differentiable. A
    constant column has no correlation and raises ``ValueError``, where SciPy returns NaN.

    Example:
        >>> ts.stats.pearson([[1, 1], [2, 3], [3, 2]])
        tensor([[1.0000, 0.5000],
                [0.5000, 1.0000]])
    """
    columns, placement = _columns(x)
    check_finite("x", columns)
    return _correlate(_offsets(columns, placement.working)).to(placement.dtype)


def spearman(x: TensorLike) -> Tensor:
    """Spearman's rho: `pearson` of the ranks, with tied values sharing their average rank.

    Example:
        >>> ts.stats.spearman([[1, 1], [2, 10], [3, 1000]])[0, 1]
        tensor(1.)
    """
    columns, placement = _columns(x)
    return _correlate(_offsets(average_ranks(columns), placement.working)).to(placement.dtype)


def kendall(x: TensorLike) -> Tensor:
    r"""Kendall's tau-b of the columns of ``x``, from ``(..., n, d)`` to ``(..., d, d)``.

    .. math:: \tau_b = \frac{n_c - n_d}{\sqrt{(n_0 - n_1) (n_0 - n_2)}}

    Of the :math:`n_0` pairs of rows, :math:`n_c` are concordant, :math:`n_d` discordant,
    :math:`n_1` tied in one column and :math:`n_2` tied in the other. They are counted exactly, in
    O(n log n) for each pair of columns, as in
    `Knight (1966) <https://doi.org/10.1080/01621459.1966.10480879>`__.

    Example:
        >>> ts.stats.kendall([[1, 1], [2, 3], [3, 2]])[0, 1]
        tensor(0.3333)
    """
    columns, placement = _columns(x)
    *batch, width, size = columns.shape
    ordered, order = sort(columns.detach().reshape(-1, size))
    starts = run_starts(ordered)
    ranks = torch.empty_like(starts).scatter_(-1, order, starts)

    untied = starts.sum(-1)  # each value differs from all those before its run
    members = torch.arange(0, len(ranks), width, device=ranks.device)[:, None]
    above = torch.triu_indices(width, width, 1, device=ranks.device)
    first, second = ((members + each).flatten() for each in above)
    step = max(1, chunk_limit(ranks.device, _BLOCK_ELEMENTS) // size)
    blocks = zip(first.split(step), second.split(step), strict=True)
    untied_jointly, discordant = torch.cat([_count_pairs(ranks[i], ranks[j]) for i, j in blocks], 1)
    # Pairs tied in neither column, by inclusion and exclusion, are concordant or discordant.
    score = untied[first] + untied[second] - untied_jointly - 2 * discordant
    dtype = placement.working
    tau = score.to(dtype) / (untied[first].to(dtype) * untied[second].to(dtype)).sqrt()
    result = tau.new_ones(*batch, width, width)
    tau = tau.clamp_(-1, 1).view(*batch, above.shape[1])
    result[..., above[0], above[1]] = result[..., above[1], above[0]] = tau
    return result.to(placement.dtype)


def _columns(x: TensorLike) -> tuple[Tensor, Placement]:
    """``x`` as (..., d, n) in its own dtype, since rounding it would make ties."""
    placement = place(x)
    values = as_tensor("x", x, None, placement.device)
    if values.dim() < 2 or values.shape[-2] < 2 or values.shape[-1] < 1:
        raise ValueError(
            f"x must have shape (..., n, d) with n >= 2 and d >= 1, got {tuple(values.shape)}"
        )
    if values.dtype == torch.uint64:  # shifted into int64, which changes no correlation
        values = values.view(torch.int64) ^ torch.iinfo(torch.int64).min
    columns = (values if values.is_floating_point() else values.long()).mT.contiguous()
    check_values("x", columns, ~columns.isnan(), "free of NaN")
    varies = (columns != columns[..., :1]).any(-1)
    check_values("each column of x", columns[..., 0], varies, "more than one repeated value")
    return columns, placement


def _offsets(columns: Tensor, dtype: torch.dtype) -> Tensor:
    """Each column less its first entry, scaled to [-1, 1] so that squares stay in range.

    The cast to ``dtype`` comes last, since a large common offset would not survive it.
    """
    if columns.is_floating_point():
        columns = columns.to(torch.promote_types(columns.dtype, dtype))
        # Halve the columns that exceed 1, which is exact and keeps their differences finite.
        columns = columns / (1 + (columns.detach().abs().amax(-1, keepdim=True) > 1))
        offsets = columns - columns[..., :1].detach()
    else:
        first = columns[..., :1]
        exact = columns - first
        wrapped = (exact < 0) != (columns < first)
        offsets = (columns.to(dtype) - first.to(dtype)).where(wrapped, exact.to(dtype))
    return (offsets / offsets.detach().abs().amax(-1, keepdim=True)).to(dtype)


def _correlate(columns: Tensor) -> Tensor:
    centred = columns - columns.mean(-1, keepdim=True)
    with no_autocast(columns.device):
        # In blocks, since one float32 product over millions of terms drifts.
        blocks = centred.split(1 << 12, -1)
        products = symmetrize(sum((block @ block.mT for block in blocks), centred.new_zeros(())))
    scale = products.diagonal(dim1=-2, dim2=-1).sqrt()
    correlation = (products / (scale[..., None] * scale[..., None, :])).clamp(-1, 1)
    return correlation.diagonal_scatter(torch.ones_like(scale), 0, -2, -1)


def _count_pairs(first: Tensor, second: Tensor) -> Tensor:
    """For (m, n) ranks from 0, count the pairs not tied in both, and the discordant pairs."""
    size = first.shape[-1]
    keys, order = sort(first * size + second)
    # Sorting breaks ties in `second` by position, so they are not counted as inversions.
    permutation = sort(second.gather(-1, order))[1]
    return torch.stack([run_starts(keys).sum(-1), _count_inversions(permutation)])


def _count_inversions(permutation: Tensor) -> Tensor:
    """Inversions of each row, a permutation of 0 .. n - 1, by a radix sort from the top bit down.

    Padded to a power of two, every block splits into equal halves on the next bit. A value with
    that bit clear is inverted with each earlier value of its block that has it set.
    """
    rows, size = permutation.shape
    bits = (size - 1).bit_length()
    padding = torch.arange(size, 1 << bits, device=permutation.device).expand(rows, -1)
    values = torch.cat([permutation, padding], -1)
    total = values.new_zeros(rows)
    for bit in reversed(range(bits)):
        half = 1 << bit
        blocks = values.view(rows, 1 << (bits - bit - 1), 2 * half)
        is_set = (blocks >> bit).bitwise_and_(1)
        set_so_far = is_set.cumsum(-1)
        # The set values' own running counts add up to 1 + 2 + ... + half in every block.
        total += set_so_far.sum((1, 2)) - blocks.shape[1] * (half * (half + 1) // 2)
        clear_place = torch.arange(2 * half, device=values.device) - set_so_far
        place = torch.where(is_set.bool(), set_so_far.add_(half - 1), clear_place)
        values = torch.empty_like(blocks).scatter_(-1, place, blocks)
    return total
