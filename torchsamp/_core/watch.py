"""Tells that a tensor on an accelerator is as it was, without waiting to read it."""

from torch import Tensor


class Watch:
    """Notices that a tensor was overwritten, moved or replaced. It misses writes to ``.data``."""

    _tensor: Tensor | None = None

    def note(self, tensor: Tensor) -> None:
        self._tensor, self._marks = tensor, _marks(tensor)

    def is_unchanged(self, tensor: Tensor) -> bool:
        return tensor is self._tensor and self._marks == _marks(tensor)


def _marks(tensor: Tensor) -> object:
    # A tensor made in inference mode counts no writes, so it never passes for unchanged.
    return object() if tensor.is_inference() else (tensor._version, tensor.device)
