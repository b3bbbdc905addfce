"""Keeps an object that was built on parameters in step with the optimiser that moves them.

A constructor derives things from its arguments: a Cholesky factor, normalised weights, a float32
copy. If an argument is a parameter, the object keeps a copy of its value, and builds itself again
when a public method or attribute finds the two apart. torch's count of writes would not do, since
fused optimisers and ``.data`` pass it by.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.distributions.utils import lazy_property

from torchsamp._core.eager import is_traced


class FollowsParameters:
    """The base of every class that computes with its constructor's arguments."""

    # Arguments that are stored under their names, and from which nothing is derived in advance.
    _read_at_each_call: ClassVar[tuple[str, ...]] = ()
    _recipe: "_Recipe | None" = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not cls.__module__.startswith("torchsamp."):  # a user's constructor is not ours to rerun
            return
        for name, member in list(vars(cls).items()):
            if name == "__init__":
                cls.__init__ = _recording(cls, member)  # type: ignore[method-assign]
            elif name in _ALSO_PUBLIC or not name.startswith("_"):
                if inspect.isfunction(member):
                    setattr(cls, name, _following(member))
                elif type(member) is property:
                    setattr(cls, name, property(_following(member.fget), doc=member.__doc__))
        if "__init__" in vars(cls):
            for name in inspect.signature(cls.__init__).parameters.keys() - _NOT_ATTRIBUTES:
                inherited = inspect.getattr_static(cls, name, None)
                if not isinstance(inherited, _Argument):
                    setattr(cls, name, _Argument(name, inherited))

    def _after_rebuilding(self, before: dict[str, Any]) -> None:
        """Restore what was changed after construction, from the attributes as they were."""


_ALSO_PUBLIC = ("_unbroadcasted_scale_tril",)  # which torch's formulas read
_NOT_ATTRIBUTES = {
    "self",
    "validate_args",
    "batch_shape",
    "event_shape",
    "placement",
    "batch_shapes",
}


class _Recipe:
    """How an object was built, and the values that its parameters had."""

    is_current = False  # during a public call, so that those within it do not compare again

    def __init__(self, kind: type, arguments: dict[str, Any], parameters: list[Tensor]) -> None:
        self.kind, self.arguments, self.parameters = kind, arguments, parameters
        self.values = [each.detach().clone() for each in parameters]
        self.versions = [each._version for each in parameters]
        self.with_grad = torch.is_grad_enabled()

    def __copy__(self) -> "_Recipe":
        twin = object.__new__(_Recipe)
        vars(twin).update(vars(self), is_current=False)
        return twin

    def is_outdated(self) -> bool:
        # Even a write that changed nothing spoils the graph of what was derived.
        if self.versions != [each._version for each in self.parameters]:
            return True
        pairs = list(zip(self.parameters, self.values, strict=True))
        if any((a.shape, a.dtype, a.device) != (b.shape, b.dtype, b.device) for a, b in pairs):
            return True
        return not all(torch.equal(now, before) for now, before in pairs)


def _recording(cls: type, constructor: Callable[..., None]) -> Callable[..., None]:
    names = list(inspect.signature(constructor).parameters)[1:]

    @functools.wraps(constructor)
    def construct(self: Any, *args: Any, **kwargs: Any) -> None:
        if is_traced() or not _is_outermost(type(self), cls):
            return constructor(self, *args, **kwargs)
        args = tuple(tuple(each) if isinstance(each, Iterator) else each for each in args)
        constructor(self, *args, **kwargs)
        arguments = dict(zip(names, args, strict=False)) | kwargs
        parameters = [
            parameter
            for name, value in arguments.items()
            for parameter in _parameters_in(value)
            if not (name in self._read_at_each_call and _is_view(vars(self)[name], parameter))
        ]
        if parameters:
            self._recipe = _Recipe(cls, arguments, parameters)

    return construct


def _is_outermost(kind: type, cls: type) -> bool:
    """Whether ``cls`` has the first of this library's constructors that a ``kind`` runs."""
    ours = (each for each in kind.__mro__ if each.__module__.startswith("torchsamp."))
    return next(each for each in ours if "__init__" in vars(each)) is cls


def _parameters_in(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        base = value if value._base is None else value._base
        is_trained = isinstance(base, nn.Parameter) or (base.requires_grad and base.is_leaf)
        return [value] if is_trained and not (value.is_meta or value.is_inference()) else []
    if isinstance(value, FollowsParameters):
        return [] if value._recipe is None else value._recipe.parameters
    if isinstance(value, list | tuple):
        nested = (each for each in value if not isinstance(each, int | float))
        return [parameter for each in nested for parameter in _parameters_in(each)]
    return []


def _is_view(stored: Tensor, parameter: Tensor) -> bool:
    return stored.dtype == parameter.dtype and stored.data_ptr() == parameter.data_ptr()


def _following(method: Any) -> Any:
    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        if self._recipe is None or self._recipe.is_current:
            return method(self, *args, **kwargs)
        if torch.compiler.is_compiling():  # which cannot compare, so it builds one for this call
            return method(_built_anew(self), *args, **kwargs)
        recipe = _bring_up_to_date(self)
        recipe.is_current = True
        try:
            return method(self, *args, **kwargs)
        finally:
            recipe.is_current = False

    return call


def _built_anew(old: Any) -> Any:
    recipe, new = old._recipe, object.__new__(type(old))
    recipe.kind.__init__(new, **recipe.arguments)
    new._after_rebuilding(old.__dict__)
    return new


def _bring_up_to_date(self: Any) -> _Recipe:
    if self._recipe.is_outdated():
        for value in self._recipe.arguments.values():
            for part in value if isinstance(value, list | tuple) else [value]:
                if isinstance(part, FollowsParameters) and part._recipe is not None:
                    _bring_up_to_date(part)
        # As at first, although this call may be a draw without gradients.
        with torch.inference_mode(False), torch.set_grad_enabled(self._recipe.with_grad):
            new = _built_anew(self)
        for name in [each for each in vars(self) if _is_cache(getattr(type(self), each, None))]:
            del vars(self)[name]
        vars(self).update(vars(new))
    return self._recipe


def _is_cache(member: Any) -> bool:
    return isinstance(member, lazy_property | functools.cached_property)


class _Argument:
    """The attribute that has a constructor argument's name."""

    def __init__(self, name: str, inherited: Any) -> None:
        self._name, self._inherited = name, inherited

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self if self._inherited is None else self._inherited.__get__(None, owner)
        recipe = instance._recipe
        if recipe is not None and not recipe.is_current:
            if torch.compiler.is_compiling():
                instance = _built_anew(instance)
            else:
                _bring_up_to_date(instance)
        if self._name in instance.__dict__:
            return instance.__dict__[self._name]
        if self._inherited is None:
            raise AttributeError(f"{type(instance).__name__} has no attribute {self._name!r}")
        if isinstance(self._inherited, property):  # whose `__get__` the compiler cannot trace
            return self._inherited.fget(instance)  # type: ignore[misc]
        return self._inherited.__get__(instance, owner)

    def __set__(self, instance: Any, value: Any) -> None:
        instance.__dict__[self._name] = value
