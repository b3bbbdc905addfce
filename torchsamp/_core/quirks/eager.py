"""Keeps steps that the compiler cannot trace out of its graphs."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from torchsamp._core.quirks import private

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
        return (function if is_exporting() else uncompiled)(*args, **kwargs)

    return wrapper


def is_traced() -> bool:
    """Whether the compiler or ``torch.func`` is tracing. Both need formulas, not fast paths."""
    return torch.compiler.is_compiling() or private.is_transforming()


def is_compiling_for_speed() -> bool:
    """Whether ``torch.compile`` is tracing, rather than ``torch.export``."""
    return torch.compiler.is_dynamo_compiling() and not is_exporting()


def run_while_tracing(function: Callable[P, R]) -> Callable[P, R]:
    """``torch.compiler.assume_constant_result``, without importing the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@run_while_tracing
def is_exporting() -> bool:
    """Whether ``torch.export`` is tracing. If this call is traced, torch 2.9 always says yes."""
    return torch.compiler.is_exporting()


def constant(function: Callable[P, R]) -> Callable[P, R]:
    """Caches a function of plain numbers, whose result the compiler treats as a constant."""
    cached = functools.lru_cache(maxsize=32)(function)

    @run_while_tracing
    def look_up(*args: P.args, **kwargs: P.kwargs) -> R:
        return cached(*args, **kwargs)  # type: ignore[arg-type]

    return look_up


def can_read(values: torch.Tensor) -> bool:
    """Whether a fast path may branch on ``values``, without stalling a device or a trace."""
    return values.is_cpu and not is_traced()


def can_branch_on(values: torch.Tensor) -> bool:
    """Whether ``values`` can be read at all: not under ``vmap`` or ``fullgraph=True``."""
    if torch.compiler.is_compiling():
        return not _is_graph_whole()
    if not is_traced():
        return True
    try:
        bool(values.any())
    except RuntimeError:
        return False
    return True


@run_while_tracing
def _is_graph_whole() -> bool:
    """Whether ``torch.compile`` is tracing with ``fullgraph=True``, which forbids breaks."""
    try:
        compiler = sys.modules["torch._dynamo.symbolic_convert"]
        return bool(compiler.InstructionTranslator.current_tx().one_graph)
    except (KeyError, AttributeError):
        return False
