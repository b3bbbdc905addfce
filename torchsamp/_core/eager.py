"""Keeps steps that the compiler cannot trace out of its graphs."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")


def eager(function: Callable[P, R]) -> Callable[P, R]:
    """Like ``torch.compiler.disable``, which would add a second to ``import torchsamp``."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapper


def eager_unless_exporting(function: Callable[P, R]) -> Callable[P, R]:
    """`eager` for a step that compiles poorly, but that ``torch.export`` must see whole."""
    uncompiled = eager(function)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        return (function if torch.compiler.is_exporting() else uncompiled)(*args, **kwargs)

    return wrapper


def is_traced() -> bool:
    """Whether the compiler or ``torch.func`` is watching. Both need formulas, not fast paths."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def is_compiling_for_speed() -> bool:
    """Whether ``torch.compile`` is watching, rather than ``torch.export``."""
    return torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting()


def run_while_tracing(function: Callable[P, R]) -> Callable[P, R]:
    """``torch.compiler.assume_constant_result``, without importing the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function
