"""How much decay each row of a lazy parameter has missed.

Two clocks sum the log of every step's decay factor, one for the second moment and one for the
weights. A row records both when it is updated. The decay that it has missed since is the
exponential of the difference, even if the learning rate, ``betas`` or ``weight_decay`` has changed.

The clocks are Python floats. The rows' records, ``row_clocks``, are float64. A device without that
dtype holds their float32 values in two columns, and what that rounding lost in two more.
"""

import math
import struct
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.quirks.devices import has_float64

State = dict[str, Any]

_CLOCKS = "moment_clock", "weight_clock"
_LEAST_DECAY = 1e-50  # acts as 0 in float32, but has a finite logarithm


def start(state: State, parameter: Tensor) -> None:
    columns, dtype = (2, torch.float64) if has_float64(parameter.device) else (4, torch.float32)
    state.update(dict.fromkeys(_CLOCKS, 0.0))
    state["row_clocks"] = parameter.new_zeros(len(parameter), columns, dtype=dtype)


def tick(state: State, moment_decay: float, weight_decay: float) -> None:
    for clock, decay in zip(_CLOCKS, (moment_decay, weight_decay), strict=True):
        state[clock] += math.log(max(decay, _LEAST_DECAY))


def now(state: State) -> Tensor:
    """The record of a row that is up to date."""
    records, clocks = state["row_clocks"], [state[clock] for clock in _CLOCKS]
    if records.dtype != torch.float64:
        rounded = struct.unpack("2f", struct.pack("2f", *clocks))
        clocks = [*rounded, clocks[0] - rounded[0], clocks[1] - rounded[1]]
    if records.is_cpu:
        return torch.tensor(clocks, dtype=records.dtype, device="cpu")
    record = records.new_empty(len(clocks))
    for entry, clock in zip(record, clocks, strict=True):
        entry.fill_(clock)  # a copy from the host would wait for the device
    return record


def collect(state: State, rows: Tensor, dtype: torch.dtype) -> Tensor:
    """The factors that the rows' moments and weights have missed, which are then owed no more."""
    records, record = state["row_clocks"], now(state)
    missed = record - records.index_select(0, rows)
    records.index_copy_(0, rows, record.expand_as(missed))
    if len(record) > 2:
        missed = missed[:, :2] + missed[:, 2:]
    return missed.to(dtype).exp_()


def collect_weight_decay(state: State, rows: slice, dtype: torch.dtype) -> Tensor:
    """`collect` for the weights alone."""
    records, record = state["row_clocks"][rows, 1::2], now(state)[1::2]
    missed = record - records
    records.copy_(record)
    return missed.sum(1).to(dtype).exp_()


def oldest(state: State) -> float:
    """The weight clock at the update of the row that is furthest behind. Waits for the device."""
    records = state["row_clocks"][:, 1::2].cpu().double()
    return records.sum(1).max().item() if len(records) else state["weight_clock"]


def restored(records: Tensor, device: torch.device) -> Tensor:
    """A copy of stored ``row_clocks``, in the layout that ``device`` can hold."""
    if records.shape[1] > 2:
        records = records.cpu().double().view(-1, 2, 2).sum(1)
    if has_float64(device):
        return records.to(device, torch.float64, copy=True)
    rounded = records.float()
    return torch.cat([rounded, (records - rounded).float()], 1).to(device)
