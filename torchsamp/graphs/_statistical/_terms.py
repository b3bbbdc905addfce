"""The statistics of an exponential random graph model, with their change statistics."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_finite, check_int, check_real, check_square
from torchsamp._core.arguments.parameters import TensorLike, as_tensor, place

_MAX_DECAY = 50.0  # beyond it, every shared partner adds exactly 1 even in float64


class Term:
    """One statistic of an `ERGM`. The static methods build the usual ones.

    Both functions receive symmetric floating-point adjacency matrices of shape ``(chains, n, n)``,
    which they must leave unchanged, and return one number per chain.

    Args:
        statistic: ``statistic(adjacency)``.
        change: ``change(adjacency, i, j)``: how much the statistic would grow if the edge (i, j)
            were added. It gets Python integers i < j and matrices without that edge. By default
            the statistic is evaluated with and without the edge, which is slower.

    Example:
        >>> isolates = ts.graphs.Term(lambda adjacency: (adjacency.sum(-1) == 0).sum(-1))
        >>> isolates.change(torch.zeros(1, 4, 4), 0, 1)
        tensor([-2.])
    """

    def __init__(
        self,
        statistic: Callable[[Tensor], Tensor],
        change: Callable[[Tensor, int, int], Tensor] | None = None,
    ) -> None:
        if not callable(statistic):
            raise TypeError(f"statistic must be a function, got {statistic!r:.80}")
        if not (change is None or callable(change)):
            raise TypeError(f"change must be a function or None, got {change!r:.80}")
        self._statistic, self._change = statistic, change

    def statistic(self, adjacency: Tensor) -> Tensor:
        """The statistic of each chain's graph."""
        return _per_chain("statistic", self._statistic(adjacency), adjacency)

    def change(self, adjacency: Tensor, i: int, j: int) -> Tensor:
        """What the absent edge between ``i`` and ``j`` would add to the statistic."""
        last = adjacency.shape[-1] - 1
        i, j = sorted((check_int("i", i, 0, last), check_int("j", j, 0, last)))
        if i == j:
            raise ValueError(f"i and j must be distinct nodes, got {i} for both")
        if self._change is not None:
            return _per_chain("change", self._change(adjacency, i, j), adjacency)
        linked = adjacency.clone()
        linked[:, i, j] = linked[:, j, i] = 1
        return self.statistic(linked) - self.statistic(adjacency)

    @staticmethod
    def edges() -> "Term":
        """The number of edges."""
        return Term(lambda a: a.sum((1, 2)) / 2, lambda a, i, j: a.new_ones(len(a)))

    @staticmethod
    def k_stars(k: int) -> "Term":
        r"""The number of sets of ``k`` edges that share a node.

        .. math:: \sum_i \binom{\deg(i)}{k}
        """
        k = check_int("k", k, 2)
        return Term(
            lambda a: _choose(a.sum(2), k, a.shape[1]).sum(1),
            lambda a, i, j: _choose(_two_rows(a, i, j).sum(2), k - 1, a.shape[1]).sum(1),
        )

    @staticmethod
    def triangles() -> "Term":
        """The number of triangles."""
        return Term(
            lambda a: (a @ a * a).sum((1, 2)) / 6, lambda a, i, j: (a[:, i] * a[:, j]).sum(1)
        )

    @staticmethod
    def shared_partners(decay: float) -> "Term":
        r"""Geometrically weighted edgewise shared partners.

        .. math:: e^\alpha \sum_{\text{edges } ij} \left(1 - (1 - e^{-\alpha})^{s_{ij}}\right)

        Here :math:`\alpha` is ``decay``, and :math:`s_{ij}` is the number of common neighbours of i
        and j. A ``decay`` of 0 counts the edges that lie in a triangle; a large one tends to three
        times the number of triangles. See
        `Hunter and Handcock (2006) <https://doi.org/10.1198/106186006X133069>`__.
        """
        drop = math.exp(-min(check_real("decay", decay, 0), _MAX_DECAY))

        def log_gain(partners: Tensor) -> Tensor:
            """The log of what one more partner adds to the weight of an edge."""
            return torch.special.xlog1py(partners, -drop)

        def edge_weight(partners: Tensor) -> Tensor:
            return log_gain(partners).expm1() / -drop

        def change(a: Tensor, i: int, j: int) -> Tensor:
            # The new edge adds its own weight. It also gives one more partner to the edges from i
            # and from j to each of their common neighbours.
            common, gains = a[:, i] * a[:, j], log_gain(_two_rows(a, i, j) @ a).exp()
            return edge_weight(common.sum(1)) + (common * gains.sum(1)).sum(1)

        return Term(lambda a: (edge_weight(a @ a) * a).sum((1, 2)) / 2, change)

    @staticmethod
    def node_match(labels: TensorLike) -> "Term":
        """The number of edges whose ends have equal ``labels``, numbers of shape ``(n,)``."""
        labels = _attribute("labels", labels)
        return _edge_sum("labels", labels[:, None] == labels)

    @staticmethod
    def node_covariate(values: TensorLike) -> "Term":
        """The sum over edges of the ``values``, of shape ``(n,)``, at both ends."""
        values = _attribute("values", values)
        values = values if values.is_floating_point() else values.long()
        return _edge_sum("values", values[:, None] + values)

    @staticmethod
    def edge_covariate(values: TensorLike) -> "Term":
        """The sum over edges of a symmetric ``(n, n)`` matrix, such as differences in age."""
        values = _attribute("values", values, axes=2)
        check_square("values", values)
        # Relative to the matrix, since its coefficient can make up for any scale.
        slack = 1e-8 * float(values.abs().max()) if values.is_floating_point() else 0
        if not torch.allclose(values, values.T, atol=slack):
            raise ValueError("values must be symmetric, got a matrix unlike its transpose")
        return _edge_sum("values", values)


def _per_chain(name: str, values: Tensor, adjacency: Tensor) -> Tensor:
    if not isinstance(values, Tensor) or values.shape != adjacency.shape[:1]:
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(f"{name} must return a tensor of shape ({len(adjacency)},), got {found}")
    return values.to(adjacency.dtype)


def _two_rows(adjacency: Tensor, i: int, j: int) -> Tensor:
    """Rows i and j, as a view."""
    return adjacency[:, i : j + 1 : j - i]


def _choose(counts: Tensor, k: int, num_nodes: int) -> Tensor:
    result = counts
    # Counts are below num_nodes, so for a larger k the product is already 0.
    for taken in range(1, min(k, num_nodes)):
        result = result * (counts - taken) / (taken + 1)
    return result


def _attribute(name: str, values: TensorLike, axes: int = 1) -> Tensor:
    values = as_tensor(name, values, None, place(values).device).detach()
    if values.dim() != axes:
        wanted = "(n,)" if axes == 1 else "(n, n)"
        raise ValueError(f"{name} must have shape {wanted}, got {tuple(values.shape)}")
    if values.is_floating_point():
        check_finite(name, values)
        return values.to(place(values).working)
    return values


def _edge_sum(name: str, matrix: Tensor) -> Term:
    def statistic(a: Tensor) -> Tensor:
        if len(matrix) != a.shape[1]:
            raise ValueError(f"{name} must cover {a.shape[1]} nodes, got {len(matrix)}")
        return (a * matrix.to(a).triu(1)).sum((1, 2))

    return Term(statistic, lambda a, i, j: matrix[i, j].to(a).expand(len(a)))
