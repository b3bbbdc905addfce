"""What the picture examples share: the ``--output`` option, and figures that need no display."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from examples.command_line import plot_path
from examples.files import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def picture_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    """The parser of ``python -m examples.NAME``, whose picture goes to NAME.png by default."""
    parser = argparse.ArgumentParser(f"python -m examples.{name}", description=description)
    parser.add_argument(
        "--output",
        type=plot_path,
        default=f"{name}.png",
        metavar="FILE",
        help="a .png, .svg or .pdf file (default: %(default)s)",
    )
    return parser


def new_figure(width: float, height: float, **subplots: Any) -> tuple["Figure", Any]:
    """A figure of that size in inches, and the axes of ``Figure.subplots(**subplots)``."""
    from matplotlib.figure import Figure  # Only now, so that the parser can report it missing.

    figure = Figure(figsize=(width, height), dpi=90, layout="constrained")
    return figure, figure.subplots(**subplots)


def save_figure(figure: "Figure", path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
    print(f"saved {path}")
