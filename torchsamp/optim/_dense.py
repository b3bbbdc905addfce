"""The rule for dense gradients, which is torch's own fused AdamW."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter
from torch.optim.adamw import adamw

from torchsamp._core.arguments.precision import is_half, working_dtype
from torchsamp.optim._growth import fit_rows
from torchsamp.optim._rounding import round_keeping_remainder

_FUSED_DEVICES = ("cpu", "cuda", "mps", "xpu")

State = dict[str, Any]
Member = tuple[Tensor, Tensor, State]  # a parameter, its gradient and its state


def step_count(steps: int, parameter: Tensor) -> Tensor:
    return torch.full((), steps, dtype=torch.float32, device=parameter.device)


def step(members: list[Member], group: dict[str, Any]) -> None:
    alike = defaultdict(list)
    for member in members:
        parameter, _, state = member
        if not state:
            dtype = working_dtype(parameter.dtype)
            state["step"] = step_count(0, parameter)
            state["exp_avg"] = torch.zeros_like(parameter, dtype=dtype)
            state["exp_avg_sq"] = torch.zeros_like(parameter, dtype=dtype)
        elif state["exp_avg"].numel() != parameter.numel():
            fit_rows(state, parameter)
        if is_half(parameter):  # one at a time, which bounds the float32 copies
            _step_half(*member, group)
        else:
            mesh = None if type(parameter) is Parameter else getattr(parameter, "device_mesh", None)
            alike[_can_fuse(*member), mesh].append(member)
    for (fused, _), each in alike.items():
        _adamw(each, group, fused)


def _step_half(parameter: Tensor, gradient: Tensor, state: State, group: dict[str, Any]) -> None:
    if "remainder" not in state:
        state["remainder"] = torch.zeros_like(state["exp_avg"])
    member = state["remainder"].add_(parameter), gradient.float(), state
    _adamw([member], group, _can_fuse(*member))
    parameter.copy_(round_keeping_remainder(state["remainder"], parameter.dtype))


def _can_fuse(weights: Tensor, gradient: Tensor, state: State) -> bool:
    # The fused kernel walks through memory, so all its tensors need one layout.
    same_layout = weights.stride() == gradient.stride() == state["exp_avg"].stride()
    on_fused_device = weights.is_cpu or weights.device.type in _FUSED_DEVICES
    return same_layout and on_fused_device and not weights.is_complex()


def _adamw(members: list[Member], group: dict[str, Any], fused: bool) -> None:
    weights, gradients, states = zip(*members, strict=True)
    adamw(
        list(weights),
        list(gradients),
        [state["exp_avg"] for state in states],
        [state["exp_avg_sq"] for state in states],
        [],
        [state["step"] for state in states],
        fused=fused,
        foreach=False,
        amsgrad=False,
        beta1=group["betas"][0],
        beta2=group["betas"][1],
        lr=group["lr"],
        weight_decay=group["weight_decay"],
        eps=group["eps"],
        maximize=False,
    )
