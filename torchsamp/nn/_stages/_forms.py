"""Reads a form's options by its fields, so that no route keeps a list of them that could lag."""

from typing import Any, Literal

from torch import Tensor

# The ways to compute a loss, slowest first: the stages under plain autograd; the stages with
# `_fast/_fused.py` for the large product; and `_fast/_step.py`.
Route = Literal["formula", "fused", "one_node"]

MARGINS = "angular_margin", "cosine_margin"  # the options of a logit that hold only in training
_NOT_OPTIONS = "operands", "route"  # these say how a logit is computed, and not what it is


def option_defaults(*kinds: Any) -> dict[str, Any]:
    """The default of each option of the given classes of form."""
    fields = [field for kind in kinds for field in kind._field_defaults.items()]
    return {name: default for name, default in fields if name not in _NOT_OPTIONS}


def uses_only(form: Any, *names: str) -> bool:
    """Whether every option but ``names`` is at its default.

    A shortcut asks this with the options that it knows, and so never drops a new one.
    """
    for name, value, default in zip(form._fields, form, type(form)(), strict=True):
        is_set = isinstance(value, Tensor) or value != default
        if is_set and name not in names and name not in _NOT_OPTIONS:
            return False
    return True
