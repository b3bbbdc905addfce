"""Holds the fields of `LogitForm` and `SoftmaxForm` as checked attributes of a loss."""

import math
from typing import Any

from torch import Tensor, nn

from torchsamp._core.arguments.checks import (
    check_flag,
    check_positive,
    check_real,
)
from torchsamp._core.arguments.precision import working_dtype
from torchsamp.nn._losses._temperature import LearnedTemperature
from torchsamp.nn._samplers._base import as_class_weights
from torchsamp.nn._stages._forms import MARGINS, Route, option_defaults
from torchsamp.nn._stages._logits import LogitForm
from torchsamp.nn._stages._products import operand_dtype
from torchsamp.nn._stages._softmax_options import SoftmaxForm


class HasOptions(nn.Module):
    """A loss whose options can be changed between steps."""

    normalize: bool
    softcap: float | None
    learned: LearnedTemperature
    label_smoothing = z_loss = angular_margin = cosine_margin = 0.0
    class_weight: Tensor | None = None
    _route: Route | None = None  # a test sets it; otherwise each step takes the fastest

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "temperature":
            self._set_temperature(value)
        else:
            super().__setattr__(name, self._accept(name, value))

    @property
    def temperature(self) -> Any:
        """The number or parameter that the logits are divided by."""
        return self.learned.temperature if self._temperature is None else self._temperature

    def _set_logit_options(self, normalize: bool, temperature: Any, softcap: float | None) -> None:
        for name, default in option_defaults(LogitForm, SoftmaxForm).items():
            setattr(self, name, default)
        self.normalize, self.softcap = normalize, softcap
        self._set_temperature(temperature)

    def _set_softmax_options(
        self, smoothing: float, class_weight: Any, z_loss: float, angular: float, cosine: float
    ) -> None:
        self.label_smoothing, self.class_weight, self.z_loss = smoothing, class_weight, z_loss
        self.angular_margin, self.cosine_margin = angular, cosine
        self._logit_form(training=True)  # checks how they combine

    def _class_weight_len(self) -> int:
        raise NotImplementedError

    def _accept(self, name: str, value: Any) -> Any:
        """What to store when ``value`` is assigned to the attribute ``name``."""
        if name == "normalize":
            return check_flag(name, value)
        if name == "softcap" and value is not None:
            return _positive(name, value)
        if name == "class_weight" and value is not None:
            value, size = as_class_weights(name, value), self._class_weight_len()
            if len(value) != size:
                raise ValueError(f"class_weight must have {size} entries, got {len(value)}")
        if name in ("label_smoothing", "z_loss", *MARGINS):
            value = check_real(name, value, 0)
        if name == "label_smoothing" and value > 1:
            raise ValueError(f"label_smoothing must be from 0 to 1, got {value}")
        if name == "angular_margin" and value > math.pi / 2:
            raise ValueError(f"angular_margin must be in radians, from 0 to pi / 2, got {value}")
        return value

    def _set_temperature(self, value: Any) -> None:
        self._temperature: float | None
        if isinstance(value, nn.Parameter):
            if value.numel() != 1:
                raise ValueError(f"temperature must be one number, got shape {tuple(value.shape)}")
            if not value.is_meta:
                check_positive("temperature", value)
            self.learned, self._temperature = LearnedTemperature(value), None
        elif isinstance(value, Tensor) and value.requires_grad:
            raise TypeError(
                "temperature must be a number or an nn.Parameter, got another tensor that requires "
                "grad; to learn one in a form of your own, divide the features by it"
            )
        else:
            self._temperature = _positive("temperature", value)
            self._modules.pop("learned", None)

    def _logit_form(self, training: bool, weight: Tensor | None = None) -> LogitForm:
        """``weight`` has the device and dtype of the class vectors."""
        options = {name: getattr(self, name) for name in option_defaults(LogitForm)}
        if isinstance(learned := options["temperature"], Tensor):
            options["temperature"] = learned.reshape(()).to(working_dtype(learned.dtype))
        if not training:
            options |= dict.fromkeys(MARGINS, 0.0)
        elif (self.angular_margin or self.cosine_margin) and not self.normalize:
            raise ValueError("a margin applies to cosines, so it needs normalize=True")
        operands = None if weight is None else operand_dtype(weight, training)
        return LogitForm(**options, operands=operands, route=self._route)

    def _softmax_form(self, like: Tensor) -> SoftmaxForm:
        if not self.training:
            return SoftmaxForm()
        weights = self.class_weight
        if weights is not None and weights.device != like.device:
            # Moved by hand. It is not a buffer, which `.half()` would round and DDP broadcast.
            vars(self)["class_weight"] = weights.to(like.dtype).to(like.device)
        return SoftmaxForm(*[getattr(self, name) for name in option_defaults(SoftmaxForm)])

    def _describe_options(self) -> dict[str, Any]:
        """The options that are not at their defaults, with the word "tensor" for any tensor."""
        return {
            name: "tensor" if isinstance(value, Tensor) else value
            for name, default in option_defaults(LogitForm, SoftmaxForm).items()
            if isinstance(value := getattr(self, name), Tensor) or value != default
        }

    def _options_repr(self) -> str:
        return "".join(f", {name}={value}" for name, value in self._describe_options().items())


def _positive(name: str, value: Any) -> float:
    if (number := check_real(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, got {number}")
    return number
