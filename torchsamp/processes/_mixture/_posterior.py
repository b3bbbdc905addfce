"""Posterior draws of a Dirichlet-process Gaussian mixture, and what they say about the data."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_cost, check_finite, check_vector
from torchsamp._core.arguments.parameters import TensorLike, place
from torchsamp._core.arguments.precision import no_autocast, working_dtype
from torchsamp._core.random.chunks import chunk_limit
from torchsamp.processes._mixture._sweep import log_joint

_MAX_PAIRS = 1e8
_BLOCK_ELEMENTS = 1 << 21


@dataclass(frozen=True, repr=False, eq=False)
class MixturePosterior:
    """What `dirichlet_mixture_posterior` returns, for n points in d dimensions and k components.

    In each draw the clusters are numbered from 0 by decreasing size, and the empty components
    follow. A number need not mean the same cluster in two draws.

    Attributes:
        labels: The component of each point, int64 of shape (chains, draws, n).
        concentration: Of shape (chains, draws).
        weights: Of shape (chains, draws, k); they sum to 1.
        means: Of shape (chains, draws, k, d).
        scale_trils: The covariances' Cholesky factors, of shape (chains, draws, k, d, d).
        truncation_error: Per draw, the chance that the next sweep puts any point in the last
            component, which stands in for infinitely many. Of shape (chains, draws).
        interrupted: Whether Ctrl-C ended the run early.
    """

    labels: Tensor
    concentration: Tensor
    weights: Tensor
    means: Tensor
    scale_trils: Tensor
    truncation_error: Tensor
    interrupted: bool

    def __repr__(self) -> str:
        chains, draws, points = self.labels.shape
        return (
            f"MixturePosterior({chains=}, {draws=}, {points=}, "
            f"truncation={self.weights.shape[-1]}, "
            f"truncation_error={self.truncation_error.mean():.2g})"
        )

    @property
    def num_clusters(self) -> Tensor:
        """How many components hold a point, of shape (chains, draws)."""
        return self.labels.amax(-1) + 1

    def coclustering(self, *, max_pairs: float = _MAX_PAIRS) -> Tensor:
        """The posterior probability that two points share a cluster, of shape (n, n).

        It is refused if n^2 exceeds ``max_pairs``.
        """
        return self._coclustering(max_pairs).to(self.weights.dtype)

    def partition(self, *, max_pairs: float = _MAX_PAIRS) -> Tensor:
        """The n labels of the draw that is closest to `coclustering` in squared error.

        This is the estimate of `Dahl (2006) <https://doi.org/10.1017/CBO9780511584589.011>`__.
        """
        # What putting a pair in one cluster adds to the squared error.
        cost = self._coclustering(max_pairs).mul_(-2).add_(1)
        with no_autocast(cost.device):
            losses = [((block @ cost) * block).sum((1, 2)) for block in self._memberships()]
        return self.labels.flatten(0, 1)[torch.cat(losses).argmin()].clone()

    def predictive_log_prob(self, points: TensorLike) -> Tensor:
        """The log density of a new observation at ``points``, from shape (..., d) to (...)."""
        count, placement = self._num_draws(), place(points, self.means)
        values = placement.tensor("points", points)
        size = check_vector("points", values, self.means.shape[-1])
        check_finite("points", values)
        rows = values.reshape(-1, size)
        total = rows.new_full((len(rows),), -math.inf)
        step = max(1, chunk_limit(rows.device) // max(size * size, rows.numel()))
        parts = (x.flatten(0, 2).split(step) for x in (self.weights, self.means, self.scale_trils))
        with no_autocast(rows.device):
            for block in zip(*parts, strict=True):
                logs = log_joint(rows, *(x.to(rows.dtype) for x in block))
                total = torch.logaddexp(total, logs.logsumexp(0))
        return (total - math.log(count)).view(values.shape[:-1]).to(placement.dtype)

    def _num_draws(self) -> int:
        if not self.concentration.numel():
            raise ValueError(f"a summary needs at least one draw, got {self!r}")
        return self.concentration.numel()

    def _coclustering(self, max_pairs: float) -> Tensor:
        count, size = self._num_draws(), self.labels.shape[-1]
        check_cost("pairs of points", size**2, "max_pairs", max_pairs)
        total = self.weights.new_zeros(size, size, dtype=working_dtype(self.weights.dtype))
        with no_autocast(total.device):
            for block in self._memberships():
                total.addmm_(block.flatten(0, 1).T, block.flatten(0, 1))
        return total.div_(count)

    def _memberships(self) -> Iterator[Tensor]:
        """Indicators of shape (a few draws, clusters, n)."""
        labels = self.labels.flatten(0, 1)
        clusters = torch.arange(int(labels.max()) + 1, device=labels.device)[:, None]
        limit = chunk_limit(labels.device, _BLOCK_ELEMENTS)
        for block in labels.split(max(1, limit // (len(clusters) * labels.shape[-1]))):
            yield (block[:, None] == clusters).to(working_dtype(self.weights.dtype))
