"""What some devices lack, and what some CPUs have."""

import torch

from torchsamp._core.quirks import private
from torchsamp._core.quirks.eager import run_while_tracing

_APPLE = ("mps",)


def is_apple(device: torch.device) -> bool:
    return device.type in _APPLE


def has_float64(device: torch.device) -> bool:
    return not is_apple(device)


def require_float64(device: torch.device) -> None:
    """torch's own error advises float32, which a caller may well have passed."""
    if not has_float64(device):
        raise TypeError(
            "this call computes in float64, even for float32 inputs, and Apple's MPS has no "
            "float64; run it on the CPU and move the result"
        )


@run_while_tracing
def has_bfloat16_products() -> bool:
    """Whether the CPU has bfloat16 instructions, and torch may use them through oneDNN."""
    return _has_bfloat16_instructions() and bool(torch.backends.mkldnn.enabled)


def _has_bfloat16_instructions() -> bool:
    if not torch.backends.mkldnn.is_available():
        return False
    if not hasattr(torch.cpu, "get_capabilities"):  # as in torch 2.9
        return bool(private.has_avx512_bf16() or private.has_amx())
    capabilities = torch.cpu.get_capabilities()
    return bool(capabilities.get("avx512_bf16") or capabilities.get("amx_bf16"))
