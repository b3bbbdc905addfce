"""The options that the losses share: their names, their checks, and their place in signatures."""

import inspect
import math
from typing import Any, ClassVar, TypedDict

from torch import Tensor, nn

from torchsamp._core.arguments.checks import check_flag, check_positive, check_real
from torchsamp._core.arguments.precision import working_dtype
from torchsamp.nn._losses._temperature import LearnedTemperature
from torchsamp.nn._samplers._base import as_class_weights
from torchsamp.nn._stages._logits import LogitForm
from torchsamp.nn._stages._products import operand_dtype
from torchsamp.nn._stages._softmax_options import SoftmaxForm


class LogitOptions(TypedDict, total=False):
    """What every loss takes."""

    normalize: bool
    temperature: float | nn.Parameter
    softcap: float | None


class SoftmaxOptions(LogitOptions, total=False):
    """What the softmax losses take."""

    label_smoothing: float
    class_weight: Any
    z_loss: float
    angular_margin: float
    cosine_margin: float


_DEFAULTS = LogitForm._field_defaults | SoftmaxForm._field_defaults
_NO_SOFTMAX_OPTIONS = SoftmaxForm()


class HasOptions(nn.Module):
    """Holds each option as an attribute that is checked when it is set."""

    _OPTIONS: ClassVar[Any] = LogitOptions
    _NOT_TAKEN: ClassVar[tuple[str, ...]] = ()  # a base class's keywords that this class refuses

    normalize: bool
    softcap: float | None
    learned: LearnedTemperature
    label_smoothing = z_loss = angular_margin = cosine_margin = 0.0
    class_weight: Tensor | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls) and cls.__module__.startswith("torchsamp."):
            _spell_out_options(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "temperature":
            return self._set_temperature(value)
        if name in self._OPTIONS.__annotations__:
            value = self._checked(name, value)
        super().__setattr__(name, value)

    @property
    def temperature(self) -> Any:
        """The number or parameter that the logits are divided by."""
        return self.learned.temperature if self._temperature is None else self._temperature

    def _set_options(self, options: Any) -> None:
        allowed = self._OPTIONS.__annotations__
        for name in options.keys() - allowed.keys():
            hint = ", which only the softmax losses take" if name in _DEFAULTS else ""
            raise TypeError(
                f"{type(self).__name__} got an unexpected keyword argument {name!r}{hint}"
            )
        for name in allowed:
            setattr(self, name, options.get(name, _DEFAULTS[name]))
        self._logit_form(training=True)  # checks how they combine

    def _class_weight_len(self) -> int:
        """The length of ``class_weight``."""
        raise NotImplementedError

    def _checked(self, name: str, value: Any) -> Any:
        if name == "normalize":
            return check_flag(name, value)
        if name == "softcap":
            return None if value is None else _positive(name, value)
        if name == "class_weight":
            weights = None if value is None else as_class_weights(name, value)
            if weights is not None and len(weights) != self._class_weight_len():
                raise ValueError(
                    f"class_weight must have {self._class_weight_len()} entries, got {len(weights)}"
                )
            return weights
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
        temperature = self.temperature
        operands = None if weight is None else operand_dtype(weight)
        if isinstance(temperature, Tensor):
            temperature = temperature.reshape(()).to(working_dtype(temperature.dtype))
        if not (training and (self.angular_margin or self.cosine_margin)):
            return LogitForm(self.normalize, temperature, self.softcap, operands=operands)
        if not self.normalize:
            raise ValueError("a margin applies to cosines, so it needs normalize=True")
        margins = self.angular_margin, self.cosine_margin
        return LogitForm(self.normalize, temperature, self.softcap, *margins, operands)

    def _softmax_form(self, like: Tensor) -> SoftmaxForm:
        weights = self.class_weight
        if not self.training or not (weights is not None or self.label_smoothing or self.z_loss):
            return _NO_SOFTMAX_OPTIONS
        if weights is not None and weights.device != like.device:
            # Moved by hand. It is not a buffer, which `.half()` would round and DDP broadcast.
            weights = vars(self)["class_weight"] = weights.to(like.dtype).to(like.device)
        return SoftmaxForm(self.label_smoothing, weights, self.z_loss)

    def _describe_options(self) -> dict[str, Any]:
        """The options that are not at their defaults, with the word "tensor" for any tensor."""
        values = {name: getattr(self, name) for name in self._OPTIONS.__annotations__}
        return {
            name: "tensor" if isinstance(value, Tensor) else value
            for name, value in values.items()
            if isinstance(value, Tensor) or value != _DEFAULTS[name]
        }

    def _options_repr(self) -> str:
        return "".join(f", {name}={value}" for name, value in self._describe_options().items())


def _positive(name: str, value: Any) -> float:
    if (number := check_real(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, got {number}")
    return number


def _spell_out_options(cls: Any) -> None:
    """Show the keywords that ``**options`` stands for, to ``help`` and the API reference."""
    signature, keyword = inspect.signature(cls.__init__), inspect.Parameter.KEYWORD_ONLY
    own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    parameters = {each.name: each for each in own if each.kind != keyword}
    inherited = super(cls, cls).__init__
    if inherited.__module__.startswith("torchsamp."):
        passed_on = inspect.signature(inherited).parameters.values()
        own = [each for each in passed_on if each.kind == keyword] + own
        own = [each for each in own if each.name not in cls._NOT_TAKEN]
    parameters |= {each.name: each for each in own if each.name not in _DEFAULTS}
    for name, kind in cls._OPTIONS.__annotations__.items():
        parameters[name] = inspect.Parameter(
            name, keyword, default=_DEFAULTS[name], annotation=kind
        )
    cls.__init__.__signature__ = signature.replace(parameters=list(parameters.values()))
