"""Notices the capture of a CUDA graph, which replays kernels and never the Python around them."""

import torch


def is_capturing(device: torch.device) -> bool:
    if device.type in ("cpu", "meta") or torch.compiler.is_compiling():
        return False
    ask = getattr(torch.get_device_module(device), "is_current_stream_capturing", None)
    return ask is not None and ask()


def refuse_capture(device: torch.device, what: str, remedy: str) -> None:
    """Raise during a capture: a replay would not advance state that is kept in Python."""
    if is_capturing(device):
        raise RuntimeError(f"{what} cannot be captured in a graph, which would freeze it; {remedy}")
