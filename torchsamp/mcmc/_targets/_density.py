"""Evaluating a user's log density, which may raise, or may wrongly mix the chains."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import working_dtype
from torchsamp.mcmc._kernel import Position
from torchsamp.mcmc._positions import first, mapped, select, sum_per_chain

LogProb = Callable[[Position], Tensor]

_NUMERICAL_ERRORS = (ValueError, ArithmeticError, AssertionError, torch.linalg.LinAlgError)
# torch's kernels raise plain RuntimeErrors, and so does an argument check that fails under vmap.
_NUMERICAL_WORDS = re.compile(
    r"\b(nan|inf|singular|between 0 and 1|calling \.item)\b", re.IGNORECASE
)
_LEAK_TOLERANCE = 1e-3
_MOST_STARTS_TRIED = 64
_errors: ContextVar[list[str] | None] = ContextVar("errors", default=None)


def evaluate(log_prob: LogProb, position: Position, known: Position | None = None) -> Tensor:
    """Each chain's log density. Given a ``known`` good position, a chain that raises gets NaN."""
    chains, blamed = len(first(position)), None
    if known is None or torch.compiler.is_compiling():
        values = log_prob(position)
    else:
        try:
            values = log_prob(position)
        except Exception as error:
            if not is_numerical(error):
                raise
            blamed = _to_blame(log_prob, position, known)
            if not blamed.any():
                raise
            if (errors := _errors.get()) is not None:
                errors[:] = [f"{type(error).__name__}: {str(error).partition(chr(10))[0]:.200}"]
            values = log_prob(mapped(lambda old, new: select(blamed, old, new), known, position))
    if not isinstance(values, Tensor):
        raise TypeError(f"log_prob must return a tensor, got {type(values).__name__}")
    if values.shape != (chains,):
        raise ValueError(
            f"log_prob must return one value per chain, shape ({chains},), "
            f"got {tuple(values.shape)}; torch.vmap(log_prob) makes that of one for a single point"
        )
    values = values.to(working_dtype(values.dtype))
    return values if blamed is None else values.masked_fill(blamed, math.nan)


def is_numerical(error: Exception) -> bool:
    """Whether a wild value could be the cause: a failed check, factorisation or conversion."""
    if type(error) is RuntimeError:
        return _NUMERICAL_WORDS.search(str(error)) is not None
    # Such as GPyTorch's NotPSDError. Python's and torch's own subclasses mean other things.
    is_foreign = type(error).__module__.partition(".")[0] not in ("builtins", "torch")
    return isinstance(error, _NUMERICAL_ERRORS) or (is_foreign and isinstance(error, RuntimeError))


def _to_blame(log_prob: LogProb, position: Position, known: Position) -> Tensor:
    """The chains on which ``log_prob`` raises, by bisection; none if ``known`` raises too."""
    everyone = torch.arange(len(first(position)), device=first(position).device)
    blamed = torch.zeros_like(everyone, dtype=torch.bool)
    try:
        log_prob(known)
    except Exception:
        return blamed
    takes_fewer = _takes_fewer_chains(log_prob, known)

    def raises(chains: Tensor) -> bool:
        if takes_fewer:
            trial = mapped(lambda new: new[chains], position)
        else:
            trial = mapped(lambda old, new: old.index_put((chains,), new[chains]), known, position)
        try:
            log_prob(trial)
        except Exception as error:
            return is_numerical(error)
        return False

    suspects = [everyone]
    while suspects:
        chains = suspects.pop()
        if len(chains) == 1:
            blamed[chains] = raises(chains)
        elif raises(chains):
            suspects += chains.chunk(2)
    return blamed


def _takes_fewer_chains(log_prob: LogProb, known: Position) -> bool:
    """Whether ``log_prob`` accepts a subset of the chains. One with per-chain data does not."""
    try:
        return log_prob(mapped(lambda old: old[:1], known)).shape == (1,)
    except Exception:
        return False


@contextmanager
def last_error() -> Iterator[list[str]]:
    """Yields a list that holds the message of the last error that `evaluate` turned into NaN."""
    errors: list[str] = []
    token = _errors.set(errors)
    try:
        yield errors
    finally:
        _errors.reset(token)


class BadStartError(ValueError):
    """The density fails at the start of the ``chains`` that are marked."""

    chains: Tensor

    def of(self, chains: Tensor) -> "BadStartError":
        self.chains = chains
        return self


def check_start(what: str, values: Tensor) -> None:
    """Require ``values``, with chains first, to be finite."""
    bad = ~values.isfinite()
    if bad.any():
        raise BadStartError(
            f"{what} must be finite at initial, got {values[bad][0].item()} "
            f"in chain {bad.nonzero()[0, 0].item()}"
        ).of(sum_per_chain(bad) > 0)


@contextmanager
def blaming_starts(log_prob: LogProb, position: Position) -> Iterator[None]:
    """Turns an error that ``log_prob`` raises on only some chains into a `BadStartError`."""
    try:
        yield
    except Exception as error:
        if is_numerical(error) and (known := _good_start(log_prob, position)) is not None:
            blamed = _to_blame(log_prob, position, known)
            if blamed.any():
                message = f"log_prob raised at initial in chain {int(blamed.nonzero()[0])}: {error}"
                raise BadStartError(message).of(blamed) from error
        raise


def _good_start(log_prob: LogProb, position: Position) -> Position | None:
    """All chains at the start of one on which ``log_prob`` does not raise, if there is one."""
    chains = len(first(position))
    for chain in range(min(chains, _MOST_STARTS_TRIED)):
        trial = mapped(lambda values: values[[chain] * chains], position)  # noqa: B023
        with suppress(Exception):
            log_prob(trial)
            return trial
    return None


def check_chains_apart(log_prob: LogProb, position: Position, other: Position) -> None:
    """Require that moving some chains to ``other`` leaves the others' densities as they were."""
    chains = torch.arange(len(first(position)), device=first(position).device)
    before = evaluate(log_prob, position)
    if not before.equal(evaluate(log_prob, position)):  # a random estimate cannot be checked
        return
    tolerance = _LEAK_TOLERANCE + 16 * torch.finfo(before.dtype).eps * before.abs()
    for moved in chains % 2 == 0, chains % 2 == 1:
        trial = mapped(functools.partial(select, moved), other, position)
        change = evaluate(log_prob, trial, position) - before
        if len(leaked := (~moved & before.isfinite() & ~(change.abs() <= tolerance)).nonzero()):
            chain = int(leaked[0])
            raise ValueError(
                f"the log density must treat each chain separately, but that of chain {chain} "
                f"changed by {change[chain]:.3g} when only other chains moved; look for a sum or "
                f"mean that lacks its axis, as in x.sum() for x.sum(-1). If the dependence is "
                f"harmless, pass check_chains=False"
            )


def is_invalid(log_density: Tensor) -> Tensor:
    """NaN or +inf. -inf is a proper value: the point is outside the support."""
    return ~(log_density < math.inf)
