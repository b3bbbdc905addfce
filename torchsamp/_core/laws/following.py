"""Keeps an object in step with the tensors that it was built on.

A constructor derives things from its arguments: a Cholesky factor, normalised weights, a float32
copy. So the object keeps its arguments, and builds itself again when a public method or attribute
finds that one has changed. torch's version counter shows most changes. Trained parameters are also
compared by value, since fused optimisers and writes to ``.data`` bypass that counter.
"""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.distributions.utils import lazy_property

from torchsamp._core.arguments.arrays import is_array_like
from torchsamp._core.quirks.eager import is_traced


class FollowsParameters:
    """The base of every class that computes with its constructor's arguments."""

    # Arguments that are stored under their names, and from which nothing is derived in advance.
    _read_at_each_call: ClassVar[tuple[str, ...]] = ()
    _recipe: "_Recipe | None" = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not cls.__module__.startswith("torchsamp."):  # never rerun a user's constructor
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
        """Reapply changes made after construction. ``before`` holds the old attributes."""

    def _real_dict(self) -> dict[str, Any]:
        return super().__getattribute__("__dict__")


# Older compilers answer ``instance.__dict__[name]`` by reading the attribute, which would recurse.
_DICT_RECURSES = torch.__version__ < "2.13"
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
    """How an object was built, and the state that its tensors were in."""

    is_current = False  # True during a public call, so that nested calls skip the comparison

    def __init__(self, built: Any, kind: type, arguments: dict[str, Any]) -> None:
        self.kind, self.arguments = kind, arguments
        self.tensors: list[Tensor] = []
        self.trained: list[Tensor] = []
        self.compared: list[Tensor] = []
        is_checked = getattr(built, "_validate_args", True)
        for name, value in arguments.items():
            for tensor in _tensors_in(value):
                self.tensors.append(tensor)
                if _is_trained(tensor):
                    self.trained.append(tensor)
                    is_read = name in built._read_at_each_call
                    if is_checked or not (is_read and _is_view(vars(built)[name], tensor)):
                        self.compared.append(tensor)
        self.values = [each.detach().clone() for each in self.compared]
        self.marks: Any = self._marks()
        self.lacks_graph = bool(self.trained) and not torch.is_grad_enabled()

    def __copy__(self) -> "_Recipe":
        twin = object.__new__(_Recipe)
        vars(twin).update(vars(self), is_current=False)
        return twin

    def is_outdated(self) -> bool:
        # Even a write of the same values invalidates the autograd graph of the derived tensors.
        if self.marks != self._marks() or (self.lacks_graph and torch.is_grad_enabled()):
            return True
        return bool(self.compared) and not all(map(torch.equal, self.compared, self.values))

    def _marks(self) -> Any:
        marks: list[Any] = [(each._version, each.requires_grad) for each in self.tensors]
        if self.trained:
            marks += [(each.data_ptr(), each.shape, each.dtype) for each in self.trained]
        return marks


def _recording(cls: type, constructor: Callable[..., None]) -> Callable[..., None]:
    """``constructor``, made to store its arguments in a `_Recipe` if they hold tensors."""
    names = list(inspect.signature(constructor).parameters)[1:]
    if "placement" in names:  # a base class, which is handed arguments that are already converted
        return constructor

    @functools.wraps(constructor)
    def construct(self: Any, *args: Any, **kwargs: Any) -> None:
        if is_traced() or not (type(self) is cls or _is_outermost(type(self), cls)):
            return constructor(self, *args, **kwargs)
        args = tuple(map(_reusable, args))
        kwargs = {name: _reusable(each) for name, each in kwargs.items()}
        constructor(self, *args, **kwargs)
        arguments = dict(zip(names, args, strict=False), **kwargs)
        for name, value in arguments.items():
            if _may_go_stale(self, name, value):
                self._recipe = _Recipe(self, cls, {k: _kept(v) for k, v in arguments.items()})
                break

    return construct


def _may_go_stale(built: Any, name: str, value: Any) -> bool:
    if name in built._read_at_each_call and built.__dict__.get(name) is value:
        return _is_trained(value)  # which may be cast, or leave its range
    return bool(_tensors_in(value))


def _reusable(value: Any) -> Any:
    return tuple(value) if hasattr(value, "__next__") else value


def _kept(value: Any) -> Any:
    """A copy of a list or array, which the caller may go on to overwrite."""
    if type(value) in (list, tuple):
        return type(value)(map(_kept, value))
    return value if isinstance(value, Tensor) or not is_array_like(value) else copy.deepcopy(value)


def _is_outermost(kind: type, cls: type) -> bool:
    """Whether ``cls`` is the first torchsamp class with a constructor in the MRO of ``kind``."""
    ours = (each for each in kind.__mro__ if each.__module__.startswith("torchsamp."))
    return next(each for each in ours if "__init__" in vars(each)) is cls


def _tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [] if value.is_meta or value.is_inference() else [value]
    if isinstance(value, FollowsParameters):
        return [] if value._recipe is None else value._recipe.tensors
    if isinstance(value, (list, tuple)):
        nested = (each for each in value if not isinstance(each, (int, float)))
        return [tensor for each in nested for tensor in _tensors_in(each)]
    return []


def _is_trained(tensor: Tensor) -> bool:
    base = tensor if tensor._base is None else tensor._base
    return isinstance(base, nn.Parameter) or (base.requires_grad and base.is_leaf)


def _is_view(stored: Tensor, parameter: Tensor) -> bool:
    return stored.dtype == parameter.dtype and stored.data_ptr() == parameter.data_ptr()


def _following(method: Any) -> Any:
    """``method``, made to rebuild its object first if an argument has changed."""

    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        recipe = self._recipe
        if recipe is None or recipe.is_current:
            return method(self, *args, **kwargs)
        if torch.compiler.is_compiling():
            return method(_for_the_compiler(self), *args, **kwargs)
        if recipe.is_outdated():
            recipe = _bring_up_to_date(self)
        recipe.is_current = True
        try:
            return method(self, *args, **kwargs)
        finally:
            recipe.is_current = False

    return call


def _built_anew(old: Any, arguments: dict[str, Any]) -> Any:
    new = object.__new__(type(old))
    old._recipe.kind.__init__(new, **arguments)
    recipe, new._recipe = new._recipe, None
    new._after_rebuilding(old.__dict__)
    new._recipe = recipe
    return new


def _for_the_compiler(value: Any) -> Any:
    """``value``, rebuilt if it has trained parameters: compiled code cannot check for changes."""
    if isinstance(value, (list, tuple)):
        return [_for_the_compiler(each) for each in value]
    if not (isinstance(value, FollowsParameters) and value._recipe and value._recipe.trained):
        return value
    arguments = value._recipe.arguments
    return _built_anew(value, {name: _for_the_compiler(each) for name, each in arguments.items()})


def _bring_up_to_date(self: Any) -> _Recipe:
    recipe = self._recipe
    if not recipe.is_outdated():
        return recipe
    for value in recipe.arguments.values():
        for part in value if isinstance(value, (list, tuple)) else [value]:
            if isinstance(part, FollowsParameters) and part._recipe is not None:
                _bring_up_to_date(part)
    # Build with gradients even if this call needs none, since later calls may.
    with torch.inference_mode(False), torch.enable_grad():
        new = _built_anew(self, recipe.arguments)
    for name in [each for each in vars(self) if _is_cache(getattr(type(self), each, None))]:
        del vars(self)[name]
    vars(self).update(vars(new))
    return self._recipe or recipe


def _is_cache(member: Any) -> bool:
    return isinstance(member, (lazy_property, functools.cached_property))


def _getter(descriptor: Any) -> Callable[[Any], Any] | None:
    if descriptor is None:
        return None
    return lambda instance: descriptor.__get__(instance, type(instance))


class _Argument:
    """An attribute named after a constructor argument. Assigning it makes the object rebuild."""

    def __init__(self, name: str, inherited: Any) -> None:
        self._name, self._inherited = name, inherited
        # A plain function, since the compiler cannot trace a call of a property's `__get__`.
        self._compute = inherited.fget if isinstance(inherited, property) else _getter(inherited)

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self if self._inherited is None else self._inherited.__get__(None, owner)
        recipe = instance._recipe
        if recipe is not None and not recipe.is_current:
            if torch.compiler.is_compiling():
                instance = _for_the_compiler(instance)
            else:
                _bring_up_to_date(instance)
        if _DICT_RECURSES and torch.compiler.is_compiling():
            stored = instance._real_dict()
            if self._name in stored:
                return stored[self._name]
        if self._name in instance.__dict__:
            return instance.__dict__[self._name]
        if self._compute is None:
            raise AttributeError(f"{type(instance).__name__} has no attribute {self._name!r}")
        return self._compute(instance)

    def __set__(self, instance: Any, value: Any) -> None:
        instance.__dict__[self._name] = value
        recipe = instance._recipe
        if recipe and not recipe.is_current and recipe.arguments.get(self._name) is not None:
            instance._recipe = recipe = copy.copy(recipe)
            recipe.arguments, recipe.marks = recipe.arguments | {self._name: value}, None
