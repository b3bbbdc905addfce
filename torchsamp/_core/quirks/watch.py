"""Tells whether a tensor has changed without reading it, which would wait for an accelerator."""

from torch import Tensor


class Watch:
    """Notices that a tensor was overwritten, moved or replaced. It misses writes to ``.data``."""

    _tensor: Tensor | None = None

    def note(self, tensor: Tensor) -> None:
        self._tensor, self._marks = tensor, _marks(tensor)

    def is_unchanged(self, tensor: Tensor) -> bool:
        return tensor is self._tensor and self._marks == _marks(tensor)


def _marks(tensor: Tensor) -> object:
    # A tensor made in inference mode has no version counter, so it always counts as changed.
    return object() if tensor.is_inference() else (tensor._version, tensor.device)
