"""Sampled losses and batched random sampling for PyTorch."""

from torchsamp import nn

__all__ = ["nn"]
__version__ = "0.1.0"
