"""A temperature that is learned."""

import warnings

from torch import nn

from torchsamp.nn._workarounds._hugging_face import initializing_flag


class LearnedTemperature(nn.Module):
    """A module of its own, because DDP expects all of a sparse loss's gradients to be sparse."""

    _is_hf_initialized = initializing_flag()

    def __init__(self, temperature: nn.Parameter) -> None:
        super().__init__()
        self.temperature = temperature
        self._initial = None if temperature.is_meta else temperature.item()

    def reset_parameters(self) -> None:
        """Restore the value that the temperature was given."""
        if self.temperature.is_meta or hasattr(self.temperature, "_is_hf_initialized"):
            return
        if self._initial is None:
            warnings.warn(
                "the temperature was made on the meta device and has no value, so it starts at 1; "
                "make it with device='cpu' to keep one",
                stacklevel=2,
            )
        nn.init.constant_(self.temperature, self._initial or 1.0)
