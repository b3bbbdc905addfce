"""A scalar law restricted to an interval."""

from torchsamp.distributions._truncated._law import Truncated

__all__ = ["Truncated"]
