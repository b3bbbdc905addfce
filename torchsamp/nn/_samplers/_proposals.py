"""Proposals over classes, laid out as integer masses along a line.

Classes are ranked by falling mass, and rank r covers the positions from ``edge(r)`` up to
``edge(r + 1)``. A stratum is a run of ranks, so one uniform position inside it draws one of its
classes. Drawing with replacement is the case of a single stratum. Nothing here reads a tensor
back from an accelerator.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp._core.quirks.devices import has_float64
from torchsamp._core.random.discrete import integer_masses, look_up, uniform_below
from torchsamp._core.random.noise import integers


class Strata(NamedTuple):
    """Consecutive runs of ranks."""

    first: Tensor  # the first rank of each
    start: Tensor  # its position
    width: Tensor  # the mass of each
    log_chances: dict[torch.dtype, Tensor]  # of all classes, for a proposal that tabulates them


class Proposal(ABC):
    def __init__(self, num_drawable: int, device: torch.device) -> None:
        self.num_drawable = num_drawable
        self.device = device
        self._strata: dict[int, Strata] = {}

    @abstractmethod
    def edge(self, rank: Tensor) -> Tensor:
        """Total mass of the ranks before ``rank``."""

    @abstractmethod
    def rank_at(self, position: Tensor) -> Tensor:
        """The rank that covers ``position``."""

    @abstractmethod
    def class_at(self, rank: Tensor) -> Tensor:
        """The class id that has ``rank``."""

    @abstractmethod
    def split(self, num_strata: int) -> Tensor:
        """First rank of each of ``num_strata`` non-empty strata, then ``num_drawable``."""

    @abstractmethod
    def log_chance(self, ids: Tensor, num_strata: int, dtype: torch.dtype) -> Tensor:
        """Log chance of each class in one draw from its stratum."""

    def draw(
        self, shape: Sequence[int], num_strata: int, generator: torch.Generator | None
    ) -> Tensor:
        """Classes, one for each stratum along the last axis."""
        strata = self._layout(num_strata)
        positions = self._offsets(strata, shape, generator).add_(strata.start)
        return self.class_at(self.rank_at(positions))

    def _offsets(
        self, strata: Strata, shape: Sequence[int], generator: torch.Generator | None
    ) -> Tensor:
        """A uniform position within each stratum."""
        return uniform_below(strata.width, shape, generator)

    def _layout(self, num_strata: int) -> Strata:
        if num_strata not in self._strata:
            if len(self._strata) >= 4:  # bounds the cache when k keeps changing
                self._strata.clear()
            bounds = self.split(num_strata)
            edges = self.edge(bounds)
            self._strata[num_strata] = Strata(bounds[:-1], edges[:-1], edges.diff(), {})
        return self._strata[num_strata]


class UniformProposal(Proposal):
    """One unit of mass for each class that is not excluded, without a table."""

    def __init__(self, num_classes: int, excluded: Tensor) -> None:
        super().__init__(num_classes - len(excluded), excluded.device)
        self._excluded = excluded  # sorted and distinct
        self._ranks_skipped_at = excluded - torch.arange(len(excluded), device=self.device)

    def edge(self, rank: Tensor) -> Tensor:
        return rank

    def rank_at(self, position: Tensor) -> Tensor:
        return position

    def class_at(self, rank: Tensor) -> Tensor:
        if len(self._excluded) == 0:
            return rank
        return rank + torch.searchsorted(self._ranks_skipped_at, rank, right=True)

    def log_chance(self, ids: Tensor, num_strata: int, dtype: torch.dtype) -> Tensor:
        rank, (size, spare) = ids, divmod(self.num_drawable, num_strata)
        if len(self._excluded):  # such a class gets the last rank
            below = torch.searchsorted(self._excluded, ids := ids.contiguous())
            is_excluded = torch.searchsorted(self._excluded, ids, right=True) > below
            rank = (ids - below).masked_fill_(is_excluded, self.num_drawable - 1)
        log_chance = torch.full_like(ids, -math.log(size), dtype=dtype)
        # The first strata have one class more.
        return log_chance.masked_fill_(rank < spare * (size + 1), -math.log(size + 1))

    def split(self, num_strata: int) -> Tensor:
        size, spare = divmod(self.num_drawable, num_strata)
        stratum = torch.arange(num_strata + 1, device=self.device)
        return stratum * size + stratum.clamp(max=spare)

    def _offsets(
        self, strata: Strata, shape: Sequence[int], generator: torch.Generator | None
    ) -> Tensor:
        if self.num_drawable > 1 << 32:  # a remainder would favour the low ranks by over 1e-9
            return super()._offsets(strata, shape, generator)
        return integers(62, shape, self.device, generator) % strata.width


class TableProposal(Proposal):
    """Any weights, of which ``num_drawable`` are positive. Holds 20 bytes a class."""

    def __init__(self, weights: Tensor, num_drawable: int, device: torch.device) -> None:
        super().__init__(num_drawable, device)
        masses = integer_masses(weights).to(device)
        # Ascending integer sorts take torch's radix path on the CPU; descending ones do not.
        negated, self._order = masses.neg().sort(stable=True)
        self._edges = torch.cat([masses.new_zeros(1), negated[:num_drawable].cumsum(0).neg_()])
        self._ends = self._edges[1:]

    def edge(self, rank: Tensor) -> Tensor:
        return look_up(self._edges, rank)

    def rank_at(self, position: Tensor) -> Tensor:
        return torch.searchsorted(self._ends, position, right=True)

    def class_at(self, rank: Tensor) -> Tensor:
        return look_up(self._order, rank)

    def log_chance(self, ids: Tensor, num_strata: int, dtype: torch.dtype) -> Tensor:
        tables = self._layout(num_strata).log_chances
        if dtype not in tables:
            tables[dtype] = self._log_chances(num_strata, dtype)
        return look_up(tables[dtype], ids)

    def _log_chances(self, num_strata: int, dtype: torch.dtype) -> Tensor:
        """`log_chance` of every class, by id. One without mass gets the rarest drawable one's."""
        strata, count = self._layout(num_strata), self.num_drawable
        sizes = strata.first.diff(append=strata.first.new_full((1,), count))
        widths = strata.width.to(dtype).repeat_interleave(sizes, output_size=count)
        by_rank = self._edges.diff().to(dtype).div_(widths).log_()
        return by_rank[-1].repeat(len(self._order)).scatter_(0, self._order[:count], by_rank)

    def _offsets(
        self, strata: Strata, shape: Sequence[int], generator: torch.Generator | None
    ) -> Tensor:
        # MPS lacks float64, and the compiler's float64 uniforms have only 24 bits.
        if torch.compiler.is_compiling() or not has_float64(self.device):
            return super()._offsets(strata, shape, generator)
        # This takes a third of the operations, and 53 bits get each chance right to within 2e-16.
        uniform = torch.rand(shape, generator=generator, dtype=torch.float64, device=self.device)
        return uniform.mul_(strata.width).long()

    def split(self, num_strata: int) -> Tensor:
        stratum = torch.arange(num_strata, device=self.device)
        edges = self._edges[: num_strata + 1]
        # A class is heavy, and a stratum by itself, if it fills an even share of what is left.
        share = (self._edges[-1] - edges[:-1]) // (num_strata - stratum)
        num_heavy = (edges.diff() >= share).long().cumprod(0).sum().clamp(max=num_strata - 1)
        # The rest are cut at the class edge nearest each multiple of the share. Every one of them
        # is lighter than a share, so no two cuts meet.
        steps = (stratum - num_heavy).clamp(min=0)
        ideal = self.edge(num_heavy) + steps * look_up(share, num_heavy)
        rank = self.rank_at(ideal)
        nearest = rank + (self.edge(rank + 1) - ideal < ideal - self.edge(rank))
        starts = torch.where(stratum <= num_heavy, stratum, nearest)
        return torch.cat([starts, starts.new_full((1,), self.num_drawable)])
