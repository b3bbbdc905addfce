"""Released signatures keep working, and those that the manual shows are true."""

import ast
import re

import pytest

from tests.promises import signatures
from tests.test_docs import ROOT, each_page, prose

CURRENT = signatures.current()
SPAN = re.compile(r"(^\| |\n\n)?`(?!scipy)(?:\w+\.)*(\w+)\(([^`]*)\)`", re.MULTILINE)


def test_nothing_released_is_broken():
    assert list(signatures.breaks(signatures.load(), CURRENT)) == []


def test_every_addition_is_recorded():
    assert signatures.load() == CURRENT, "if it is meant, run python -m tests.promises.signatures"


@pytest.mark.parametrize(
    ("after", "problem"),
    [
        (["x", "n=1", "m=2", "*", "a=0", "b=0"], None),
        (["x=0", "n=1", "a=0"], None),
        (["x", "m=2", "n=1", "*", "a=0"], "the positional arguments were"),
        (["x", "*", "n=1", "a=0"], "the positional arguments were"),
        (["x", "n=2", "*", "a=0"], "the default of n was 1"),
        (["x", "n", "*", "a=0"], "the default of n was 1"),
        (["x", "n=1"], "a is gone"),
        (["x", "n=1", "*", "a=0", "b"], "b is required"),
        (None, "f is gone"),
    ],
)
def test_each_kind_of_break_is_found(after, problem):
    found = list(signatures.breaks({"f": ["x", "n=1", "*", "a=0"]}, {"f": after}))
    assert [problem in each for each in found] == ([True] if problem else [])


def is_same(shown, default):
    try:
        return default == "..." or eval(shown, {}) == ast.literal_eval(default)
    except (NameError, SyntaxError, ValueError):
        return shown == default


def fits(shown, parameters, is_signature):
    """A signature lists parameters in order with their defaults. A call need only bind."""
    order, defaults = signatures.split(parameters)
    is_positional = True
    for place, entry in enumerate(shown):
        name, _, value = (each.strip() for each in entry.partition("="))
        if name in ("*", "...") or name.startswith("**"):
            is_positional = False
        elif is_signature:
            if name not in defaults or (is_positional and order[place : place + 1] != [name]):
                return False
            if value and not is_same(value, defaults[name]):
                return False
        elif value and name.isidentifier():
            if name not in defaults and "**" not in defaults:
                return False
        elif is_positional and (
            place >= len(order) or (name in order[place + 1 :] and len(name) > 1)
        ):
            return False
    return True


def untrue_signatures(text):
    for opening, name, inside in SPAN.findall(text):
        known = [each for path, each in CURRENT.items() if path.endswith(f".{name}")]
        if not (known := [each for each in known if each is not None]):
            continue
        shown = [each for each in re.split(r",(?![^()\[\]]*[)\]])", inside) if each.strip()]
        names = {each.partition("=")[0].strip() for each in shown} - {"*", "..."}
        # What opens a row or a paragraph and names only parameters is read as a signature.
        named = [names <= signatures.split(each)[1].keys() for each in known]
        is_signature = bool(opening) and any(named) and "=" not in "".join(shown[:1])
        is_signature = is_signature and shown[:1] != ["..."]
        if not any(fits(shown, each, is_signature) for each in known):
            yield f"{name}({inside})"


@each_page
def test_the_manual_s_signatures_are_true(page):
    text = prose(page)
    if page == ROOT / "docs" / "migration.md":  # whose first columns are other libraries'
        text = re.sub(r"^\|[^|]*\|", "", text, flags=re.MULTILINE)
    assert list(untrue_signatures(text)) == []


@pytest.mark.parametrize(
    ("text", "is_true"),
    [
        ("| `brownian_motion(times, drift=0, scale=1, sample_shape=(), *, start=0)`", True),
        ("| `brownian_motion(times, drift=0, scale=1, start=0)`", False),
        ("| `brownian_motion(times, drift=1)`", False),
        ("call `brownian_motion(t, start=5)`", True),
        ("call `brownian_motion(t, origin=5)`", False),
        ("call `brownian_motion(times, scale)`", False),
    ],
)
def test_untrue_signatures_are_found(text, is_true):
    assert (not list(untrue_signatures(text))) == is_true
