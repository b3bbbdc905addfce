"""The sampler for data loaders."""

import warnings
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.utils.data import Sampler

from torchsamp._core.arguments.arrays import is_array_like
from torchsamp._core.arguments.checks import check_flag, check_int, check_weights
from torchsamp._core.arguments.parameters import TensorLike, as_tensor
from torchsamp.data import _orders
from torchsamp.data._draws import MAX_ITEMS, check_num_items, is_number
from torchsamp.data._sharding import find_share, refuse_second_sharding

_VERSION = 1  # of the state and of the orders
_BUFFER = 4096  # indices computed at once


class IndexSampler(Sampler[int]):
    """Shuffles or weights a ``DataLoader``'s data, over ranks, and resumes in mid-epoch.

    An epoch is one sequence of ``num_draws`` indices, fixed by the seed and the epoch in every
    release. Rank r of W takes positions r, r + W, r + 2W and so on. A remainder of fewer than W
    positions is left out, so all ranks take equally many steps and none repeats another's.

    Args:
        weights: A number of equally likely items, up to 2^62, which takes constant memory; or a
            vector of non-negative weights, which is copied.
        num_draws: The length of an epoch, over all ranks. By default the number of items or,
            without replacement, of positive weights.
        replacement: Whether draws are independent. By default weights are, and a number shuffles.
        seed: The same on all ranks.
        rank: By default that in the process group, which may start after the sampler is built.
        world_size: By default the process group's. Pass 1 if a framework shards the loader.

    Example:
        >>> list(IndexSampler(6))
        [1, 2, 3, 4, 0, 5]
        >>> list(IndexSampler(6, rank=1, world_size=2))
        [2, 4, 5]
        >>> list(IndexSampler([0.0, 1.0, 9.0], 8))
        [2, 1, 2, 2, 2, 1, 2, 2]
    """

    def __init__(
        self,
        weights: int | TensorLike,
        num_draws: int | None = None,
        *,
        replacement: bool | None = None,
        seed: int = 0,
        rank: int | None = None,
        world_size: int | None = None,
    ) -> None:
        if replacement is None:
            replacement = not is_number(weights)
        if num_draws is not None:
            num_draws = check_int("num_draws", num_draws, 1, MAX_ITEMS)
        self._draws = _Draws(
            weights, num_draws, check_flag("replacement", replacement), check_int("seed", seed)
        )
        self._rank = None if rank is None else check_int("rank", rank)
        self._world_size = None if world_size is None else check_int("world_size", world_size, 1)
        if None not in (rank, world_size):
            self._share()
        self._progress = _Progress(epoch=0)  # of the latest loop
        self._next_start = 0  # a loaded position, until a loop has drawn from it
        self._asked_epoch = 0  # that of `set_epoch`, until a loop has drawn from it

    @property
    def epoch(self) -> int:
        """The epoch that was last set or loaded."""
        return self._progress.epoch

    def set_epoch(self, epoch: int) -> None:
        """Choose the sequence of later loops. Setting a loaded state's epoch keeps its position."""
        self._asked_epoch = check_int("epoch", epoch)
        if self._asked_epoch != self.epoch:
            self._progress, self._next_start = _Progress(self._asked_epoch), 0

    def state_dict(self, num_consumed: int | None = None) -> dict[str, Any]:
        """The epoch and the position in it, as plain numbers that are the same on all ranks.

        Args:
            num_consumed: How many indices this rank has used since its current loop began. By
                default all that it has handed out, which includes what a loader has prefetched.
                The last batch of an epoch may be counted as a full one.
        """
        progress = self._progress
        taken = progress.taken
        if num_consumed is not None:
            is_over = progress.position(taken + 1) > self._draws.num_draws
            limit = None if is_over else taken
            taken = min(taken, check_int("num_consumed", num_consumed, 0, limit))
        return {
            "version": _VERSION,
            "epoch": progress.epoch,
            "position": progress.position(taken),
            **self._draws.settings(),
            "checksum": self._draws.checksum,
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Make the next loop go on from a state that any rank of any world size saved."""
        settings = self._draws.settings()
        if not isinstance(state_dict, Mapping) or "version" not in state_dict:
            raise ValueError(f"state_dict must be an IndexSampler's, got {state_dict!r:.80}")
        if state_dict["version"] != _VERSION:
            raise ValueError(
                f"state_dict has version {state_dict['version']!r}, and this torchsamp reads "
                f"version {_VERSION}; upgrade it"
            )
        for name, own in settings.items():
            if (stored := state_dict.get(name)) != own:
                raise ValueError(
                    f"state_dict is a position in another sequence: it has {name}={stored!r}, and "
                    f"this sampler has {own}"
                )
        epoch = check_int("the epoch of state_dict", state_dict.get("epoch"))
        position = check_int(
            "the position of state_dict", state_dict.get("position"), 0, self._draws.num_draws
        )
        # Not an error, since weights computed on another CPU may differ in their last bit.
        if state_dict.get("checksum") != self._draws.checksum:
            warnings.warn(
                "state_dict was saved with other weights, so the rest of its epoch may differ",
                RuntimeWarning,
                stacklevel=2,
            )
        self._progress, self._next_start = _Progress(epoch, position), position

    def __len__(self) -> int:
        """This rank's share of a whole epoch, even if the next loop resumes one."""
        return self._draws.num_draws // self._share()[1]

    def __iter__(self) -> Iterator[int]:
        return _Loop(self)

    def _share(self) -> tuple[int, int]:
        rank, world_size = find_share(self._rank, self._world_size)
        if world_size > self._draws.num_draws:
            raise ValueError(
                f"an epoch must have a draw for each of {world_size} ranks, got "
                f"{self._draws.num_draws}"
            )
        return rank, world_size


class _Draws:
    """The arguments that fix the sequence of every epoch."""

    def __init__(
        self, weights: int | TensorLike, num_draws: int | None, replacement: bool, seed: int
    ) -> None:
        self.replacement, self.seed, self.checksum = replacement, seed, 0
        self._table: np.ndarray | None = None  # the weights or, with replacement, their sums
        if is_number(weights):
            self.num_items = check_num_items(weights, num_draws or 1, replacement)
            self.num_draws = num_draws or self.num_items
            return
        vector = _as_weights(weights)
        self.num_items, self.checksum = (
            len(vector),
            zlib.crc32(vector.astype("<f8", copy=False).data),
        )
        available = len(vector) if replacement else int(np.count_nonzero(vector))
        self.num_draws = num_draws or available
        if not replacement and self.num_draws > available:
            raise ValueError(
                f"num_draws must be at most the number of positive weights, {available}, when "
                f"drawing without replacement, got {num_draws}"
            )
        self._table = _orders.cumulative_masses(vector) if replacement else vector.copy()

    def settings(self) -> dict[str, int]:
        names = ("seed", "num_items", "num_draws", "replacement")
        return {name: getattr(self, name) for name in names}

    def order(self, epoch: int) -> _orders.Order:
        bits = _orders.Bits(self.seed, epoch)
        if self._table is None:
            equal = _orders.equal_with_replacement if self.replacement else _orders.shuffle
            return equal(self.num_items, bits)
        if self.replacement:
            return _orders.weighted_with_replacement(self._table, bits)
        return _orders.weighted_without_replacement(self._table, self.num_draws, bits)


def _as_weights(weights: Any) -> np.ndarray:
    # torch's samplers take the data itself, which must not be loaded and read as weights.
    if not (isinstance(weights, (list, tuple)) or is_array_like(weights)):
        raise TypeError(
            "weights must be a number of items, such as len(dataset), or a vector, got "
            f"{type(weights).__name__}"
        )
    vector = as_tensor("weights", weights, None, "cpu").detach().double()
    if vector.dim() != 1 or not len(vector):
        raise ValueError(
            f"weights must be a number or a non-empty vector, got shape {tuple(vector.shape)}"
        )
    check_weights("weights", vector)
    return vector.contiguous().numpy()


@dataclass
class _Progress:
    """How far a loop has got."""

    epoch: int
    start: int = 0
    world_size: int = 1
    taken: int = 0  # by this rank

    def position(self, taken: int) -> int:
        """In the epoch's sequence, once every rank has taken that many."""
        return self.start + taken * self.world_size


class _Loop(Iterator[int]):
    """One pass of a rank. Loaders make some that they never draw from, so that changes nothing."""

    def __init__(self, sampler: IndexSampler) -> None:
        self._sampler = sampler
        self._begin()

    def _begin(self) -> None:
        sampler = self._sampler
        self._rank, world_size = sampler._share()
        refuse_second_sharding(world_size)
        sampler._progress = _Progress(sampler.epoch, sampler._next_start, world_size)
        self._progress, self._buffer = sampler._progress, list[int]()
        self._order: _orders.Order | None = None

    def __next__(self) -> int:
        if not self._buffer:
            self._refill()
        self._progress.taken += 1
        return self._buffer.pop()

    def _refill(self) -> None:
        sampler = self._sampler
        if self._order is None:
            if sampler.epoch != self._progress.epoch:  # Lightning sets it after making the loop
                self._begin()
            self._order = sampler._draws.order(sampler.epoch)
            sampler._progress, sampler._next_start, sampler._asked_epoch = self._progress, 0, 0
        progress = self._progress
        first, step = progress.position(progress.taken), progress.world_size
        count = min(_BUFFER, (sampler._draws.num_draws - first) // step)
        if not count:
            raise StopIteration
        turns = np.arange(count, dtype=np.uint64)[::-1]
        self._buffer = self._order(turns * np.uint64(step) + np.uint64(first + self._rank)).tolist()

    # torchdata's StatefulDataLoader calls these two, each after the sampler's own.

    def state_dict(self) -> dict[str, int]:
        return {"epoch": self._progress.epoch}

    def load_state_dict(self, state_dict: Mapping[str, int]) -> None:
        """That loader puts off loading until the loop begins, which is after `set_epoch`.

        So a later epoch that was set meanwhile must win. And if the stored loop had ended, the
        loader drops this one and starts another, which must not resume.
        """
        if self._sampler._asked_epoch > state_dict["epoch"]:
            self._sampler.set_epoch(self._sampler._asked_epoch)
            self._begin()
        self._sampler._next_start = 0
