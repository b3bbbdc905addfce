"""Options and error reporting that the examples share."""

import argparse
import io
import logging
import math
import sys
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import torch

from examples.files import check_writable


def run(main: Callable[[], None]) -> None:
    """Call ``main``, reporting bad input in one line instead of a traceback."""
    logging.basicConfig(format="%(message)s")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # The terminal may lack the script.
    try:
        main()
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)


def add_corpus_options(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `examples.corpus.load_corpus`."""
    add = parser.add_argument
    add("--data", type=Path, help="a text file or a folder (default: Python's standard library)")
    add("--encoding", help="of files that are not UTF-8 and have no byte-order mark, e.g. cp1251")
    add("--min-count", type=positive_int, default=1, help="rarer tokens become <unk> (default: 1)")


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text!r}")
    return int(text)


def word_or_positive_int(*words: str) -> Callable[[str], str | int]:
    def parse(text: str) -> str | int:
        if text not in words and not (text.isdecimal() and int(text) > 0):
            raise argparse.ArgumentTypeError(
                f"must be {', '.join(words)} or a whole number of at least 1, got {text!r}"
            )
        return text if text in words else int(text)

    return parse


def non_negative_int(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 0, got {text!r}")
    return int(text)


def positive_float(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"must be a finite number above 0, got {text!r}")
    return value


def available_device(text: str) -> torch.device:
    try:
        torch.zeros(1, device=text).item()
    except (RuntimeError, AssertionError, ImportError) as error:  # The type varies by backend.
        reason = str(error).splitlines()[0]
        raise argparse.ArgumentTypeError(f"cannot compute on {text!r}: {reason}") from None
    return torch.device(text)


def plot_path(text: str) -> Path:
    """Check before training that a plot could be saved after it."""
    path = Path(text)
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise argparse.ArgumentTypeError(f"must end in .png, .svg or .pdf, got {text!r}")
    if find_spec("matplotlib") is None:
        raise argparse.ArgumentTypeError("needs matplotlib: pip install matplotlib")
    try:
        check_writable(path)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return path
