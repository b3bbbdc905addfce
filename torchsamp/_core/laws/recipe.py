"""The arguments that an object was built from, and whether they have changed since."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform

from torchsamp._core.arguments.arrays import is_array_like
from torchsamp._core.arguments.parameters import as_tensor
from torchsamp._core.quirks.snapshot import Snapshot, is_in_host_memory, shares_memory

NUMBERS = {int, float, bool}


class Recipe:
    """One build of an object. It is complete once `watch` has run, and copies then share it.

    Args:
        arguments: Those of ``_build``; None for an object that was computed from another.
        is_pending: Whether the object has yet to be built from them.
    """

    has_trained = False
    built_names: Any = ()  # the attributes that the build set
    _lacks_graph = False

    def __init__(self, arguments: dict[str, Any] | None, is_pending: bool = False) -> None:
        self.arguments, self.is_pending = arguments, is_pending
        self._snapshots: list[Snapshot] = []
        self._parts: list[tuple[Any, Recipe]] = []  # arguments that follow arguments of their own
        self._attributes: list[tuple[Any, str, Any]] = []  # those of other libraries' laws

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts out of date, since addresses and version counters do not survive."""
        return (
            Recipe,
            (self.arguments, self.arguments is not None),
            {"built_names": self.built_names},
        )

    def watch(self, built: Any, inputs: dict[str, Any]) -> None:
        """Note the state of the arguments. ``inputs`` is what ``built`` was handed for them."""
        assert self.arguments is not None
        state = vars(built)
        for name, value in self.arguments.items():
            if value is None or type(value) in NUMBERS:
                continue
            stored = state.get(name)
            if not isinstance(value, Tensor):
                self._watch_within(value)
                if stored is not value and _recipe_of(stored):  # an expanded part
                    self._watch_within(stored)
            elif inputs[name] is not value:
                is_awaited = built._validate_args and name in built._checked_on_any_device
                self._watch_values(value, inputs[name], is_awaited=is_awaited)
            elif not shares_memory(stored, value):  # it was cast
                self._watch_values(value)
            elif not _is_trained(value):
                self._snapshots.append(Snapshot(value, None, counts_writes=False))
            elif built._validate_args:  # an optimiser may move it out of its range
                self._watch_values(value)
            else:
                self.has_trained = True
                self._snapshots.append(Snapshot(value, None))
        self._lacks_graph = self.has_trained and not torch.is_grad_enabled()

    def is_outdated(self) -> bool:
        # Loops, since a generator expression would double the cost of this check.
        for snapshot in self._snapshots:
            if snapshot.is_outdated():
                return True
        for part, seen in self._parts:
            if part._recipe is not seen or seen.is_outdated():
                return True
        for owner, name, value in self._attributes:
            if vars(owner).get(name) is not value:
                return True
        return self.is_pending or (self._lacks_graph and torch.is_grad_enabled())

    def latest_arguments(self, built: Any) -> dict[str, Any]:
        """The arguments, with what was written through the attributes of ``built``."""
        assert self.arguments is not None
        state, written = vars(built), {}
        for name, value in self.arguments.items():
            stored = state.get(name)
            if value is None or stored is value:
                continue
            if isinstance(stored, Tensor):
                is_own = name in built._read_at_each_call and not holds_tensors(value)
                if is_own and _was_written(stored, value):
                    written[name] = stored
            elif any(
                part is stored and part._recipe.arguments is not seen.arguments
                for part, seen in self._parts
            ):
                written[name] = stored
        return self.arguments | written if written else self.arguments

    def original_of(self, stored: Tensor) -> Tensor | None:
        """The caller's tensor, if ``stored`` is its copy and any change to it would be seen."""
        for snapshot in self._snapshots:
            if snapshot.copy is not None and shares_memory(stored, snapshot.copy):
                return snapshot.tensor
        return None

    def _watch_values(
        self,
        tensor: Tensor,
        own: Tensor | None = None,
        *,
        ours: bool = True,
        is_awaited: bool = False,
    ) -> None:
        is_trained = ours and _is_trained(tensor)
        self.has_trained |= is_trained
        # Reading an accelerator stalls it, which is worth it only for a parameter.
        if is_in_host_memory(tensor) or ((is_trained or is_awaited) and not tensor.is_meta):
            own = tensor.detach().clone() if own is None else own
        else:
            own = None
        self._snapshots.append(Snapshot(tensor, own))

    def _watch_within(self, value: Any, ours: bool = True) -> None:
        if isinstance(value, Tensor):
            if value.layout == torch.strided:
                self._watch_values(value, ours=ours)
        elif isinstance(value, (list, tuple)):
            if not set(map(type, value)) <= NUMBERS:
                for each in value:
                    self._watch_within(each, ours)
        elif _recipe_of(value):
            value._current()
            self._parts.append((value, value._recipe))
        elif isinstance(value, (Distribution, Transform)):
            for name, item in vars(value).items():
                # A transform and its inverse refer to each other through `_inv`.
                if name != "_inv" and isinstance(item, (Tensor, Distribution, Transform, list)):
                    self._attributes.append((value, name, item))
                    self._watch_within(item, ours=False)


def kept(value: Any) -> Any:
    """``value``, with a copy of any list or array, which the caller may go on to overwrite."""
    if value is None or type(value) in NUMBERS or isinstance(value, Tensor):
        return value
    if type(value) in (list, tuple):
        return type(value)(value if set(map(type, value)) <= NUMBERS else map(kept, value))
    return copy.deepcopy(value) if is_array_like(value) else value


def holds_tensors(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(isinstance(each, Tensor) for each in value)
    return isinstance(value, Tensor)


def _recipe_of(value: Any) -> Recipe | None:
    recipe = getattr(value, "_recipe", None)
    return recipe if isinstance(recipe, Recipe) else None


def _was_written(stored: Tensor, numbers: Any) -> bool:
    """Whether the tensor that was made from ``numbers`` has since become more than they are."""
    if stored.requires_grad:
        return True
    if not stored.is_cpu:
        return not stored.is_inference() and stored._version > 0
    return not bool((stored == as_tensor("", numbers, stored.dtype, stored.device)).all())


def _is_trained(tensor: Tensor) -> bool:
    base = tensor if tensor._base is None else tensor._base
    return isinstance(base, nn.Parameter) or (base.requires_grad and base.is_leaf)
