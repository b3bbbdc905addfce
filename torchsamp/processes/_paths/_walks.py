"""Random walks with any step law, for a fixed time or until they leave a region."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution
from tqdm.auto import tqdm

from torchsamp._core.arguments.checks import (
    Shape,
    broadcast_batch,
    check_cost,
    check_finite,
    check_int,
    check_shape,
)
from torchsamp._core.arguments.parameters import Device, Placement, TensorLike, place
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.laws.foreign import tensors_of
from torchsamp._core.random.chunks import chunk_limit
from torchsamp._core.random.noise import Generator
from torchsamp.processes._paths._sequences import check_law, draw_sequences, pick

_FIRST_BLOCK = 16


class WalkExit(NamedTuple):
    """Where and when walks stopped.

    Attributes:
        position: The first position outside the region, or the last one reached.
        num_steps: The int64 number of steps to that position.
        exited: False for the walks that were still inside after ``max_steps``.
        paths: If kept, all positions from the start on, laid out as by `random_walk`. A walk that
            has stopped repeats its ``position`` until the longest one ends.
    """

    position: Tensor
    num_steps: Tensor
    exited: Tensor
    paths: Tensor | None


def random_walk(
    step: Distribution,
    num_steps: int,
    sample_shape: Shape = (),
    *,
    start: TensorLike = 0.0,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    r"""Paths of a walk with independent steps X, from k = 0 on.

    .. math:: S_k = \text{start} + X_1 + \dots + X_k

    Gradients reach ``start``, and the step law's parameters if it has ``rsample``.

    Args:
        step: Any torch distribution, of numbers, vectors or matrices.
        num_steps: The number of steps.
        sample_shape: How many paths to draw for each member of the batch.
        start: S_0. Its last axes broadcast to the step's event shape, the others with its batch.
        generator: The source of randomness, also for a law that takes none.
        dtype: Of the result, which is always floating-point; the arguments' if ``None``.
        device: Of the result; the arguments' if ``None``.

    Returns:
        Shape ``sample_shape + batch_shape + (num_steps + 1,) + event_shape``.

    Example:
        >>> ts.processes.random_walk(torch.distributions.Bernoulli(1.0), 3, start=10)
        tensor([10., 11., 12., 13.])
    """
    walker = _Walker.prepare(step, start, dtype, device)
    shape, length = check_shape(sample_shape), check_int("num_steps", num_steps)
    with no_autocast(walker.placement.device):
        origin = walker.origin.expand(shape + walker.origin.shape)
        axis = len(shape + walker.batch_shape)
        positions = walker.advance(origin, shape, length, generator)
        paths = torch.cat([origin.unsqueeze(axis), positions], axis)
        _check_position_finite(paths.select(axis, -1))
        return paths.to(walker.placement.dtype)


@torch.no_grad()
def random_walk_until_exit(
    step: Distribution,
    inside: Callable[[Tensor], Tensor],
    sample_shape: Shape = (),
    *,
    start: TensorLike = 0.0,
    max_steps: int = 100_000,
    keep_paths: bool = False,
    max_elements: float = 1e8,
    progress: bool = False,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> WalkExit:
    """Run each `random_walk` to the first k at which ``inside(S_k)`` is false.

    Steps are drawn in blocks, for the samples that are still running. There are no gradients,
    since pathwise ones would ignore how the exit time moves.

    Args:
        step: Any torch distribution, of numbers, vectors or matrices.
        inside: Maps positions of shape ``(...) + batch_shape + event_shape`` to booleans of shape
            ``(...) + batch_shape``. It must keep no state, as it also sees positions past an exit.
        sample_shape: How many walks to run for each member of the batch.
        start: S_0. A walk that starts outside exits after 0 steps.
        max_steps: Walks stop here at the latest, and are then reported in ``exited``.
        keep_paths: Whether to return every position as well.
        max_elements: The most numbers that the kept paths may hold.
        progress: Whether to show a progress bar.
        generator: The source of randomness, also for a law that takes none.
        dtype: Of the positions; the arguments' if ``None``.
        device: Of the result; the arguments' if ``None``.

    Example:
        >>> step = torch.distributions.Bernoulli(1.0)
        >>> ts.processes.random_walk_until_exit(step, lambda x: x < 5)
        WalkExit(position=tensor(5.), num_steps=tensor(5), exited=tensor(True), paths=None)
    """
    walker = _Walker.prepare(step, start, dtype, device)
    shape, max_steps = check_shape(sample_shape), check_int("max_steps", max_steps)
    if not callable(inside):
        raise TypeError(f"inside must be a function of positions, got {inside!r:.80}")
    placement, axis = walker.placement, 1 + len(walker.batch_shape)
    position = walker.origin.expand(shape.numel(), *walker.origin.shape).clone()
    history, elapsed = [position.unsqueeze(axis).clone()] if keep_paths else [], 0

    bar = tqdm(total=max_steps, unit="step", disable=not progress)
    with no_autocast(placement.device), bar:
        running = _call_inside(inside, position, axis).clone()
        num_steps = torch.zeros_like(running, dtype=torch.int64)
        rows = torch.arange(len(position), device=placement.device)
        while elapsed < max_steps and running.any():
            rows = rows[running[rows].reshape(len(rows), -1).any(1)]
            # Blocks grow with the time so far, which bounds the steps wasted past an exit.
            max_length = max(
                1, chunk_limit(placement.device) // (len(rows) * walker.origin.numel())
            )
            length = min(max(_FIRST_BLOCK, elapsed), max_length, max_steps - elapsed)
            elapsed += length
            origin, was_running = position[rows], running[rows]
            block = walker.advance(origin, rows.shape, length, generator)
            is_inside = _call_inside(inside, block.movedim(axis, 0), axis + 1).movedim(0, -1)
            stayed, first_outside = is_inside.min(-1)
            taken = torch.where(stayed, length, first_outside + 1) * was_running
            block = torch.cat([origin.unsqueeze(axis), block], axis)
            reached = pick(block, taken[..., None]).squeeze(axis)
            _check_position_finite(reached)
            position[rows] = reached
            num_steps[rows] += taken
            running[rows] = was_running & stayed
            if keep_paths:
                size = position.numel() * (elapsed + 1)
                check_cost("numbers for the paths", size, "max_elements", max_elements)
                order = torch.arange(1, length + 1, device=placement.device)
                path_block = position.unsqueeze(axis).repeat_interleave(length, axis)
                path_block[rows] = pick(block, order.minimum(taken[..., None]))
                history.append(path_block)
            bar.update(length)

    def shaped(values: Tensor) -> Tensor:
        values = values.reshape(shape + values.shape[1:])
        return values.to(placement.dtype) if values.is_floating_point() else values

    paths = None
    if keep_paths:
        longest = int(num_steps.max()) if num_steps.numel() else 0
        paths = shaped(torch.cat(history, axis).narrow(axis, 0, longest + 1))
    return WalkExit(shaped(position), shaped(num_steps), shaped(~running), paths)


class _Walker(NamedTuple):
    """A checked step law, and a start of shape ``batch_shape + event_shape``."""

    step: Distribution
    origin: Tensor
    batch_shape: torch.Size
    placement: Placement

    @classmethod
    def prepare(
        cls, step: Distribution, start: TensorLike, dtype: torch.dtype | None, device: Device
    ) -> "_Walker":
        check_law("step", step)
        placement = place(start, *tensors_of(step), dtype=dtype, device=device)
        origin, event = placement.tensor("start", start), step.event_shape
        check_finite("start", origin)
        split = max(0, origin.dim() - len(event))
        sizes = zip(origin.shape[split:][::-1], event[::-1], strict=False)
        if any(size not in (1, wanted) for size, wanted in sizes):
            raise ValueError(
                f"start must end with the step's event shape {tuple(event)}, "
                f"got shape {tuple(origin.shape)}"
            )
        batch = broadcast_batch(step=step.batch_shape, start=origin.shape[:split])
        return cls(step, origin.expand(batch + event), batch, placement)

    def advance(
        self, origin: Tensor, sample_shape: Sequence[int], length: int, generator: Generator
    ) -> Tensor:
        """The next ``length`` positions after ``origin``, along an axis that follows the batch."""
        steps = draw_sequences(self.step, sample_shape, self.batch_shape, length, generator)
        axis = len(sample_shape) + len(self.batch_shape)
        return self.placement.tensor("step", steps).cumsum(axis).add_(origin.unsqueeze(axis))


def _check_position_finite(position: Tensor) -> None:
    """An infinite or NaN step spoils every later sum, so checking the last position is enough."""
    check_finite("the sum of the draws of step", position)


def _call_inside(
    inside: Callable[[Tensor], Tensor], positions: Tensor, leading_dims: int
) -> Tensor:
    answer, shape = inside(positions), positions.shape[:leading_dims]
    if not isinstance(answer, Tensor) or answer.dtype != torch.bool:
        found = answer.dtype if isinstance(answer, Tensor) else type(answer).__name__
        raise TypeError(f"inside must return a boolean tensor, got {found}")
    if answer.shape != shape:
        raise ValueError(
            f"inside must return one boolean for each position, shape {tuple(shape)}, "
            f"got shape {tuple(answer.shape)}"
        )
    return answer
