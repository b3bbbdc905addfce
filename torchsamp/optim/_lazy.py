"""The rule for sparse gradients: AdamW without a first moment, decaying a row when it is used."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import is_half, working_dtype
from torchsamp._core.numerics.sparse_rows import Touched
from torchsamp._core.quirks.capture import refuse_capture
from torchsamp._core.random.chunks import chunk_limit
from torchsamp.optim import _clocks
from torchsamp.optim._growth import fit_rows
from torchsamp.optim._rounding import round_at_random, round_keeping_remainder


def is_lazy(state: dict[str, Any]) -> bool:
    return "row_clocks" in state


def row_shape(parameter: Tensor) -> tuple[int, ...]:
    """The shape of one number for each row, which broadcasts against ``parameter``."""
    return (*parameter.shape[:1], *[1] * (parameter.dim() - 1))


def check(parameter: Tensor, group: dict[str, Any]) -> None:
    """Refuse what the lazy rule cannot do."""
    assert parameter.grad is not None
    refuse_capture(parameter.device, "LazyAdamW's rule for sparse gradients", "step outside it")
    if parameter.grad.layout not in (torch.strided, torch.sparse_coo):
        raise TypeError(f"gradients must be dense or sparse COO, got {parameter.grad.layout}")
    if parameter.dim() == 0 or parameter.is_complex() or parameter.layout != torch.strided:
        raise TypeError(
            f"a parameter with sparse gradients must be a real, dense tensor with rows, got "
            f"{parameter.dtype}, {parameter.layout} and shape {tuple(parameter.shape)}"
        )
    if group["lr"] * group["weight_decay"] > 1:
        raise ValueError(
            f"lr * weight_decay must be at most 1, got {group['lr']} * {group['weight_decay']}"
        )


class Rows:
    """A parameter and its lazy state. ``index`` is its position in the optimiser."""

    def __init__(self, parameter: Tensor, state: dict[str, Any], index: int) -> None:
        self._parameter, self._state, self._index = parameter, state, index
        self._dtype = working_dtype(parameter.dtype)
        self._source: Tensor | None = None  # see `Touched`; only during a step
        if is_lazy(state):
            self._fit_state()

    def step(self, touched: Touched | None, gradient: Tensor, group: dict[str, Any]) -> None:
        """Apply the gradient of some rows, or of all."""
        state = self._state
        ids, self._source = touched or (None, None)
        if not is_lazy(state):
            self._start(group["rowwise"])
        lr, beta = float(group["lr"]), float(group["betas"][1])
        state["step"] += 1
        _clocks.tick(state, beta, 1 - lr * group["weight_decay"])
        root_bias = math.sqrt(1 - beta ** state["step"])  # Adam's correction for starting at 0
        generator = self._rounding_stream(catching_up=False)
        for rows, block in self._blocks() if ids is None else [(ids, slice(None))]:
            weights, moment = self._read(rows)
            values = gradient[block].to(self._dtype)
            if moment.shape == values.shape:
                moment.addcmul_(values, values, value=1 - beta)
            else:
                norms = torch.linalg.vector_norm(values.flatten(1), dim=1).view_as(moment)
                moment.addcmul_(norms, norms, value=(1 - beta) / math.prod(values.shape[1:]))
            self._store(state["exp_avg_sq"], rows, moment)
            divisor = moment.sqrt_().add_(group["eps"] * root_bias)
            self._write(rows, weights.addcdiv_(values, divisor, value=-lr * root_bias), generator)
        self._source = None

    def limit_lag(self, max_lag: float, since: float) -> None:
        """Decay all rows if the clock passed a multiple of ``log(1 + max_lag)`` after ``since``.

        That depends on the clock alone, so replicas, slices and resumed runs do it at the same
        steps. The moments are left behind, since nothing else reads them.
        """
        state, parameter, period = self._state, self._parameter, math.log1p(max_lag)
        clock = state["weight_clock"]
        if since == clock or (period > 0 and -since // period == -clock // period):
            return
        if not is_half(parameter):  # in place, which saves copying the rows out and back
            missed = _clocks.collect_weight_decay(state, slice(None), self._dtype)
            parameter.mul_(missed.view(row_shape(parameter)))
            return
        generator = self._rounding_stream(catching_up=True)
        for rows, block in self._blocks():
            weights = self._weights(rows)
            missed = _clocks.collect_weight_decay(state, block, self._dtype)
            self._write(rows, weights.mul_(missed.view(row_shape(weights))), generator)

    def catch_up(self) -> None:
        generator = self._rounding_stream(catching_up=True)
        for rows, _ in self._blocks():
            weights, moment = self._read(rows)
            self._state["exp_avg_sq"].index_copy_(0, rows, moment)
            self._write(rows, weights, generator)

    def _start(self, rowwise: bool) -> None:
        """Make the state, taking over the second moment of any dense steps so far."""
        parameter, state = self._parameter, self._state
        shape = row_shape(parameter) if rowwise else parameter.shape
        moment = state.get("exp_avg_sq")
        if moment is None:
            moment = parameter.new_zeros(shape, dtype=self._dtype)
        elif moment.shape != shape:
            moment = moment.flatten(1).mean(1).view(shape)
        state.pop("exp_avg", None)
        state.update(step=int(state.get("step", 0)), exp_avg_sq=moment)
        _clocks.start(state, parameter)
        self._fit_state()

    def _fit_state(self) -> None:
        """Adapt the state to a parameter that has changed dtype or gained rows."""
        state = self._state
        fit_rows(state, self._parameter)
        if not is_half(self._parameter) or state["exp_avg_sq"].shape != self._parameter.shape:
            state.pop("remainder", None)
        elif "remainder" not in state:
            state["remainder"] = torch.zeros_like(state["exp_avg_sq"])

    def _blocks(self) -> Iterator[tuple[Tensor, slice]]:
        """All rows, few enough at a time to bound the temporaries."""
        count, device = len(self._parameter), self._parameter.device
        size = max(1, chunk_limit(device) // max(1, math.prod(self._parameter.shape[1:])))
        for start in range(0, count, size):
            stop = min(start + size, count)
            yield torch.arange(start, stop, device=device), slice(start, stop)

    def _read(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Up-to-date copies of the rows' weights and second moments, which must be written back."""
        weights = self._weights(rows)
        missed = _clocks.collect(self._state, rows, self._dtype)
        moment_decay, weight_decay = missed.view(*row_shape(weights), 2).unbind(-1)
        moment = self._state["exp_avg_sq"].index_select(0, rows)
        return weights.mul_(weight_decay), moment.mul_(moment_decay)

    def _weights(self, rows: Tensor) -> Tensor:
        weights = self._parameter.index_select(0, rows).to(self._dtype)
        if "remainder" in self._state:
            weights += self._state["remainder"].index_select(0, rows)
        return weights

    def _write(self, rows: Tensor, weights: Tensor, generator: torch.Generator | None) -> None:
        dtype = self._parameter.dtype
        if generator is not None:
            weights = round_at_random(weights, dtype, generator)
        elif "remainder" in self._state:
            weights, remainder = round_keeping_remainder(weights, dtype), weights
            self._store(self._state["remainder"], rows, remainder)
        self._store(self._parameter, rows, weights.to(dtype))

    def _store(self, table: Tensor, rows: Tensor, values: Tensor) -> None:
        """Write rows. Repeats of a row get equal values, since any one of the writes may win."""
        agreed = values if self._source is None else values.index_select(0, self._source)
        table.index_copy_(0, rows, agreed)

    def _rounding_stream(self, catching_up: bool) -> torch.Generator | None:
        """The generator that rounds half-precision weights at random, if no remainder is kept.

        Replicas and resumed runs get the same stream.
        """
        if not is_half(self._parameter) or "remainder" in self._state:
            return None
        seed = (2 * self._state["step"] + catching_up) * 1_000_003 + self._index
        return torch.Generator(self._parameter.device).manual_seed(seed)
