"""Keeps an object in step with the tensors that it was built on.

A constructor hands its arguments to `_follow`, which runs `_build` on them. Every public method
starts from `_current`, which runs `_build` again if an argument has changed.

`_build` is given a copy of each tensor, except those in `_read_at_each_call`. So whatever it
derives agrees with what it stores, even after a change that `_current` cannot see.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.utils import lazy_property

from torchsamp._core.laws.recipe import Recipe, holds_tensors, kept
from torchsamp._core.quirks import private
from torchsamp._core.quirks.eager import eager, is_traced
from torchsamp._core.quirks.snapshot import shares_memory

# Older compilers answer ``instance.__dict__[name]`` by reading the attribute, which would recurse.
_DICT_RECURSES = torch.__version__ < "2.13"
_UNFOLLOWED = Recipe(None)


def should_validate(validate_args: bool | None) -> bool:
    return Distribution._validate_args if validate_args is None else validate_args


class FollowsParameters:
    """The base of every class that derives something from its arguments in advance."""

    # Arguments that `_build` stores under their names, and from which it derives only shapes.
    _read_at_each_call: ClassVar[tuple[str, ...]] = ()
    # With checks on, these are compared by value even where that waits for an accelerator.
    _checked_on_any_device: ClassVar[tuple[str, ...]] = ()
    # Arguments of which exactly one is given, so that assigning one drops the others.
    _alternatives: ClassVar[tuple[str, ...]] = ()
    # None inside `_build`, and in what `_current` returns: there attributes are plain.
    _recipe: Recipe | None = None
    _asked_validation: bool | None = None
    _validate_args: bool
    # Checks and converts the arguments, and stores them with whatever is derived from them.
    _build: Callable[..., None]

    def _follow(self, validate_args: bool | None, **arguments: Any) -> None:
        """Build this object, and keep its arguments in order to build it again."""
        self._asked_validation, self._validate_args = validate_args, should_validate(validate_args)
        if not is_traced():
            arguments = {name: kept(value) for name, value in arguments.items()}
        self._build_and_watch(arguments)

    def _current(self) -> Self:
        """This object as its arguments now define it, to compute with for the length of a call."""
        recipe = self._recipe
        if recipe is None:
            return self
        if torch.compiler.is_compiling():  # which cannot look for changes, so it assumes them
            return self._built_in_graph() if recipe.has_trained or recipe.is_pending else self
        if recipe.is_outdated():
            rebuilt = self._rebuilt(recipe.latest_arguments(self))
            if private.is_transforming():  # its tensors must not outlive the transform
                return rebuilt
            self.__dict__ = rebuilt.__dict__
        view = object.__new__(type(self))
        view.__dict__ = state = self.__dict__.copy()
        state["_recipe"] = None
        return view

    def _unfollowed(self) -> Self:
        """Finish an object that was computed from another, and so has no arguments to follow."""
        self._recipe = _UNFOLLOWED
        return self

    def _following_like(self, other: Self) -> Self:
        """Finish a changed copy of ``other``. `_build` must be able to repeat the change."""
        self._recipe = other._recipe
        return self

    @eager
    def _assign(self, name: str, value: Any) -> None:
        """Build again with another argument. If that raises, nothing has changed."""
        recipe, group = self._recipe, self._alternatives
        if recipe is not None and recipe.arguments is not None:
            arguments = recipe.latest_arguments(self)
        else:
            names = inspect.signature(self._build).parameters
            arguments = {each: None if each in group[1:] else getattr(self, each) for each in names}
        dropped = dict.fromkeys(group if name in group else ())
        self.__dict__ = self._rebuilt(arguments | dropped | {name: kept(value)}).__dict__

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """The arguments, without what was derived: it may be out of date, or part of a graph."""
        recipe = self._recipe
        if recipe is None or recipe.arguments is None:
            return self.__dict__
        pending = Recipe(recipe.latest_arguments(self), is_pending=True)
        return self._unbuilt(recipe.arguments).__dict__ | {"_recipe": pending}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        with contextlib.suppress(ValueError):  # its first use will report a value out of range
            self._current()

    def _build_and_watch(self, arguments: dict[str, Any]) -> None:
        inputs = {
            name: value.clone()
            if isinstance(value, Tensor) and name not in self._read_at_each_call
            else value
            for name, value in arguments.items()
        }
        self._recipe = None
        if is_traced():
            self._build(**inputs)
            self._recipe = _UNFOLLOWED
            return
        recipe, before = Recipe(arguments), set(self.__dict__)
        self._build(**inputs)
        recipe.built_names = self.__dict__.keys() - before
        recipe.watch(self, inputs)
        self._recipe = recipe

    def _rebuilt(self, arguments: dict[str, Any]) -> Self:
        new = self._unbuilt(arguments)
        # With gradients even if this call needs none, since later calls may.
        with torch.inference_mode(False), torch.enable_grad():
            new._build_and_watch(arguments)
        return new

    def _built_in_graph(self) -> Self:
        assert self._recipe is not None
        assert self._recipe.arguments is not None
        new = object.__new__(type(self))
        for name, value in self._real_dict().items():
            if name not in self._recipe.built_names and name != "_recipe":
                setattr(new, name, value)
        new._validate_args = should_validate(self._asked_validation)
        new._build(**self._recipe.arguments)
        new._validate_args = self._validate_args
        return new

    def _unbuilt(self, arguments: dict[str, Any]) -> Self:
        """A copy with only the attributes that were set outside `_build`, as by a subclass."""
        assert self._recipe is not None
        new, kind, built = object.__new__(type(self)), type(self), self._recipe.built_names
        new.__dict__.update(
            (name, value)
            for name, value in self.__dict__.items()
            if not (name in built or name in arguments or is_cached_property(kind, name))
        )
        return new

    def _real_dict(self) -> dict[str, Any]:
        return super().__getattribute__("__dict__")


def is_cached_property(kind: type, name: str) -> bool:
    return isinstance(getattr(kind, name, None), (lazy_property, functools.cached_property))


def argument(compute: Callable[[Any], Any] | None = None) -> Any:
    """Declare an attribute that reports an argument of ``_build``, and can be assigned.

    ``compute`` gives its value where ``_build`` stores none.
    """
    return _Reported(compute, is_argument=True)


def derived() -> Any:
    """Declare an attribute that only ``_build`` may set."""
    return _Reported(None, is_argument=False)


class _Reported:
    def __init__(self, compute: Callable[[Any], Any] | None, is_argument: bool) -> None:
        self._compute, self._is_argument = compute, is_argument
        self.__doc__ = compute.__doc__ if compute else None

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        current = instance if instance._recipe is None else instance._current()
        is_old_graph = _DICT_RECURSES and torch.compiler.is_compiling()
        state = current._real_dict() if is_old_graph else current.__dict__
        if self._name in state:
            value = state[self._name]
        elif self._compute is not None:
            value = self._compute(current)
        else:
            raise AttributeError(f"{type(instance).__name__} has no attribute {self._name!r}")
        if current is instance or not isinstance(value, Tensor) or is_traced():
            return value
        return self._handed_out(instance, value)

    def __set__(self, instance: Any, value: Any) -> None:
        if instance._recipe is None:
            instance.__dict__[self._name] = value
        elif self._is_argument:
            instance._assign(self._name, value)
        elif value != self.__get__(instance):
            raise AttributeError(
                f"{self._name} follows from the arguments of {type(instance).__name__}, and cannot "
                "be assigned; assign an argument, or build a new one"
            )

    def _handed_out(self, instance: Any, value: Tensor) -> Tensor:
        """A tensor that the caller can write to without leaving derived values behind."""
        recipe = instance._recipe
        if self._name in instance._read_at_each_call:
            given = (recipe.arguments or {}).get(self._name)
            if not holds_tensors(given) or (
                isinstance(given, Tensor) and shares_memory(value, given)
            ):
                return value
        elif (original := recipe.original_of(value)) is not None:
            return original if original.shape == value.shape else original.expand(value.shape)
        # Copy what an expanded tensor repeats only once.
        distinct = value[tuple(slice(None if step else 1) for step in value.stride())]
        return distinct.clone().expand(value.shape)
