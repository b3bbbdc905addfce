"""Graphs whose edges are independent given the positions of the nodes."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.utils.checkpoint import checkpoint
from tqdm.auto import tqdm

from torchsamp._core.arguments.checks import (
    Shape,
    broadcast_batch,
    check_choice,
    check_cost,
    check_finite,
    check_flag,
    check_non_negative,
    check_probability,
    check_shape,
    check_vector,
)
from torchsamp._core.arguments.parameters import TensorLike, as_parameters, warn_if_merged
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.laws.following import FollowsParameters, argument, derived
from torchsamp._core.random.chunks import chunk_limit
from torchsamp._core.random.noise import Generator, uniform
from torchsamp.graphs._graph import Graph
from torchsamp.graphs._statistical._structure import check_simple

_BLOCK_ELEMENTS = 1 << 20
_PROBIT_TAIL = -5.0


def _log_normal_cdf(scores: Tensor) -> Tensor:
    """Replaces ``log_ndtr``, whose lower-tail gradient cancels: by 4% at -1000 in float32."""
    in_tail = scores < _PROBIT_TAIL
    tail = scores.where(in_tail, _PROBIT_TAIL) * -math.sqrt(0.5)
    far = (torch.special.erfcx(tail) / 2).log() - tail.square()
    return far.where(in_tail, torch.special.log_ndtr(scores.where(~in_tail, 0)))


# log g for the symmetric links. As 1 - g(s) = g(-s), it gives accurate logs in both tails.
_LOG_LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "logit": logsigmoid,
    "probit": _log_normal_cdf,
}


class LatentSpaceModel(FollowsParameters):
    r"""Links each pair of nodes independently, with a probability set by their positions.

    Nodes i and j are linked with probability :math:`g(s_{ij})`, where the score is

    .. math::

        s_{ij} = b - \sqrt{\sum_k w_k (z_{ik} - z_{jk})^2}
        \qquad \text{or} \qquad s_{ij} = b + \sum_k w_k z_{ik} z_{jk}.

    The first is from
    `Hoff, Raftery and Handcock (2002) <https://doi.org/10.1198/016214502388618906>`__, and the
    second from `Hoff (2007) <https://arxiv.org/abs/0711.1146>`__. Every pair is visited, a block of
    rows at a time, so time is quadratic in the nodes and memory is not.

    Args:
        positions: z, of shape ``(..., n, d)``.
        intercept: b, of shape ``(...)``.
        weights: w, of shape ``(..., d)`` and non-negative for distances; by default ones.
        score: ``"distance"`` or ``"dot"``.
        link: g: ``"logit"`` for the logistic function, ``"probit"`` for the normal CDF,
            ``"identity"``, or an elementwise function from scores to probabilities.
        directed: Whether i -> j and j -> i are drawn separately.
        max_pairs: Refuse a call that would visit more pairs of nodes.

    Example:
        >>> positions = torch.randn(30, 2, requires_grad=True)
        >>> model = ts.graphs.LatentSpaceModel(positions, intercept=1.0)
        >>> model.log_prob(model.sample((5,))).sum().backward()
        >>> positions.grad.shape
        torch.Size([30, 2])
    """

    _read_at_each_call = ("positions", "intercept", "weights")

    positions: Tensor = argument()
    intercept: Tensor = argument()
    weights: Tensor = argument()
    score: str = argument()
    link: str | Callable[[Tensor], Tensor] = argument()
    directed: bool = argument()
    max_pairs: float = argument()
    num_nodes: int = derived()
    batch_shape: torch.Size = derived()

    def __init__(
        self,
        positions: TensorLike,
        intercept: TensorLike = 0.0,
        weights: TensorLike | None = None,
        *,
        score: str = "distance",
        link: str | Callable[[Tensor], Tensor] = "logit",
        directed: bool = False,
        max_pairs: float = 1e10,
    ) -> None:
        self._follow(
            True,
            positions=positions,
            intercept=intercept,
            weights=weights,
            score=score,
            link=link,
            directed=directed,
            max_pairs=max_pairs,
        )

    def _build(
        self,
        positions: TensorLike,
        intercept: TensorLike,
        weights: TensorLike | None,
        score: str,
        link: str | Callable[[Tensor], Tensor],
        directed: bool,
        max_pairs: float,
    ) -> None:
        self.score = check_choice("score", score, ("distance", "dot"))
        if not callable(link):
            check_choice("link, unless a function,", link, (*_LOG_LINKS, "identity"))
        (self.positions, self.intercept, self.weights), self._placement = as_parameters(
            positions=positions, intercept=intercept, weights=1.0 if weights is None else weights
        )
        shape = self.positions.shape
        if len(shape) < 2 or shape[-1] < 1:
            raise ValueError(
                f"positions must have shape (..., n, d) with d at least 1, got {tuple(shape)}"
            )
        if weights is None:
            self.weights = self.weights.expand(shape[-1])
        check_vector("weights", self.weights, shape[-1])
        check_finite("positions", self.positions)
        warn_if_merged("positions", positions, self.positions)
        check_finite("intercept", self.intercept)
        (check_finite if score == "dot" else check_non_negative)("weights", self.weights)
        self.batch_shape = broadcast_batch(
            positions=shape[:-2], intercept=self.intercept.shape, weights=self.weights.shape[:-1]
        )
        self.num_nodes, self.directed = shape[-2], check_flag("directed", directed)
        self.link, self.max_pairs = link, max_pairs

    @torch.no_grad()
    def sample(
        self,
        sample_shape: Shape = (),
        *,
        generator: Generator = None,
        progress: bool = False,
        max_edges: float = 2e8,
    ) -> Graph:
        """Independent graphs, as one batch of shape ``sample_shape + batch_shape``.

        It raises a ``ValueError`` as soon as the graphs together exceed ``max_edges`` edges.
        """
        model = self._current()
        shape, size = check_shape(sample_shape) + model.batch_shape, model.num_nodes
        found = [torch.empty(2, 0, dtype=torch.int64, device=model._placement.device)]
        num_edges = 0
        with no_autocast(model._placement.device):
            for rows in tqdm(list(model._blocks(shape)), desc="Blocks", disable=not progress):
                scores, is_pair = model._scores(
                    rows, model.positions, model.intercept, model.weights
                )
                probs = model._probs(scores, is_pair)
                linked = uniform(shape + is_pair.shape, probs, generator) < probs
                num_edges += int(linked.count_nonzero())
                check_cost("edges or more", num_edges, "max_edges", max_edges)
                member, source, target = linked.view(-1, *is_pair.shape).nonzero().T
                ends = torch.stack([source + rows.start, target + model._first_column(rows)])
                found.append(ends + member * size)
        edges = torch.cat(found, 1)
        if not model.directed:
            edges = torch.cat([edges, edges.flip(0)], 1)
        return Graph._trusted(edges, size, model.directed, shape)

    def log_prob(self, graph: Graph) -> Tensor:
        """The log probability of each simple graph, whose batch broadcasts with the model's.

        It is differentiable in the parameters. Where two positions coincide their distance, which
        has no derivative there, is given the derivative 0. The result is float32 for
        half-precision parameters, since a sum over a few hundred nodes would overflow.
        """
        model = self._current()
        size, device = model.num_nodes, model._placement.device
        edges = check_simple(graph, size, model.directed).to(device)
        shape = broadcast_batch(graph=graph.batch_shape, model=model.batch_shape)
        if not model.directed:
            edges = edges[:, edges[0] < edges[1]]
        edges = torch.stack([edges[0] % size, edges[1] % size, edges[0] // size])
        edges = edges[:, edges[0].argsort()].contiguous()

        blocks = list(model._blocks(shape))
        starts = edges.new_tensor([rows.start for rows in blocks[1:]])
        pieces = edges.tensor_split(torch.searchsorted(edges[0], starts).tolist(), 1)
        parameters = model.positions, model.intercept, model.weights
        sums = [model.positions.new_zeros(shape)]
        with no_autocast(device):
            for rows, piece in zip(blocks, pieces, strict=False):
                arguments = rows, piece, graph.batch_shape, *parameters
                if len(blocks) > 1 and torch.is_grad_enabled():
                    # Recomputed in backward, since keeping every block would take n^2 memory.
                    sums.append(checkpoint(model._block_log_prob, *arguments, use_reentrant=False))
                else:
                    sums.append(model._block_log_prob(*arguments))
            return torch.stack(sums).sum(0)

    def _blocks(self, shape: torch.Size) -> Iterator[range]:
        """Ranges of rows that cover all pairs, for a batch of graphs of that shape."""
        size, count = self.num_nodes, shape.numel()
        pairs = count * size * (size - 1) // (1 if self.directed else 2)
        check_cost("pairs of nodes", pairs, "max_pairs", self.max_pairs)
        width = self.positions.shape[-1] if self.score == "distance" else 1
        per_row = size * max(count, self.batch_shape.numel() * width)
        if count and size:
            step = max(1, chunk_limit(self._placement.device, _BLOCK_ELEMENTS) // per_row)
            yield from (range(start, min(start + step, size)) for start in range(0, size, step))

    def _first_column(self, rows: range) -> int:
        return 0 if self.directed else rows.start

    def _scores(
        self, rows: range, positions: Tensor, intercept: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A block of scores, and which of its entries are pairs of the model."""
        first = self._first_column(rows)
        left, right = positions[..., rows.start : rows.stop, :], positions[..., first:, :]
        if self.score == "dot":
            affinity = (left * weights[..., None, :]) @ right.mT
        else:
            # From differences, since |x|^2 - 2xy + |y|^2 cancels for close nodes.
            gaps = left.mT.contiguous()[..., :, None] - right.mT.contiguous()[..., None, :]
            squares = (gaps * weights[..., None, None] * gaps).sum(-3)
            apart = squares > 0
            affinity = -squares.where(apart, 1).sqrt() * apart
        nodes = torch.arange(self.num_nodes, device=positions.device)
        row, column = nodes[rows.start : rows.stop, None], nodes[first:]
        is_pair = row != column if self.directed else row < column
        return intercept[..., None, None] + affinity, is_pair

    def _probs(self, scores: Tensor, is_pair: Tensor) -> Tensor:
        """Edge probabilities, which are 0 outside ``is_pair``."""
        if is_pair.shape[1] < 2:  # one column holds only a node's score with itself
            return scores.where(is_pair, 0)
        if callable(self.link):
            # A node's score with itself may lie outside the link's domain, and would then make
            # gradients NaN even though it is masked. A real pair's score stands in for it.
            stand_in = scores[..., :1, :1].where(is_pair[:1, :1], scores[..., :1, 1:2])
            probs = self.link(scores.where(is_pair, stand_in))
            if not isinstance(probs, Tensor) or probs.shape != scores.shape:
                raise ValueError(
                    f"link must return a tensor of its argument's shape, got {probs!r:.80}"
                )
        elif self.link == "probit":
            probs = torch.erfc(scores * -math.sqrt(0.5)) / 2  # ndtr cancels in the lower tail
        else:
            probs = scores.sigmoid() if self.link == "logit" else scores
        probs = probs.to(scores.dtype).where(is_pair, 0)
        check_probability("the link's value for each pair of positions", probs)
        return probs

    def _block_log_prob(
        self, rows: range, edges: Tensor, graphs: torch.Size, *parameters: Tensor
    ) -> Tensor:
        scores, is_pair = self._scores(rows, *parameters)
        source, target, member = edges
        linked = is_pair.new_zeros(graphs.numel(), *is_pair.shape)
        linked[member, source - rows.start, target - self._first_column(rows)] = True
        linked = linked.view(graphs + is_pair.shape)
        if isinstance(self.link, str) and self.link in _LOG_LINKS:
            logs = _LOG_LINKS[self.link](scores.where(linked, -scores)).where(is_pair, 0)
        else:
            # Mask before each logarithm: log(0) in an unused branch would give NaN gradients.
            probs = self._probs(scores, is_pair)
            logs = probs.where(linked, 1).log() + probs.where(~linked, 0).neg().log1p()
        return logs.sum((-2, -1))
