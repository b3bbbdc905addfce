"""One optimiser for a model with any mix of dense and sparse gradients."""

from torchsamp.optim._lazy_adamw import LazyAdamW

__all__ = ["LazyAdamW"]
