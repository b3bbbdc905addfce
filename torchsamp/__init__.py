"""Sampled losses and batched random sampling for PyTorch."""

__version__ = "0.1.0"
