"""Imports torchsamp as it was at an earlier commit, under the benchmarks of the working tree."""

import importlib
import io
import subprocess
import sys
import zipfile
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

PACKAGE = "torchsamp"
REPOSITORY = Path(__file__).parents[2]


def export(commit: str, folder: Path) -> None:
    """Write the package as it was at `commit` into `folder`, leaving the repository untouched."""
    command = ["git", "archive", "--format=zip", "--end-of-options", commit, PACKAGE]
    try:
        git = subprocess.run(command, cwd=REPOSITORY, capture_output=True)
    except FileNotFoundError:
        raise ValueError("git is not installed") from None
    if git.returncode:
        raise ValueError(git.stderr.decode(errors="replace").strip().removeprefix("fatal: "))
    zipfile.ZipFile(io.BytesIO(git.stdout)).extractall(folder)


def import_from(folder: Path) -> None:
    """Import the package from `folder`. A name that it lacks fails when called, not when imported.

    So a topic loads, and only its rows that need newer features are lost.
    """
    if PACKAGE in sys.modules:
        raise RuntimeError(f"{PACKAGE} is already imported, so it would be compared with itself")
    sys.meta_path.insert(0, _Finder(folder))
    importlib.import_module(PACKAGE)
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == PACKAGE:
            vars(module).setdefault("__getattr__", partial(_missing_attribute, module))


class _Missing(ModuleType):
    """Stands for a module, class or function that the commit lacks."""

    def __getattr__(self, name: str) -> ModuleType:
        return _missing_attribute(self, name)

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(f"it has no {self.__name__}")


def _missing_attribute(module: ModuleType, name: str) -> ModuleType:
    if name.startswith("__"):
        raise AttributeError(name)
    full_name = f"{module.__name__}.{name}"
    is_package = hasattr(module, "__path__")
    return importlib.import_module(full_name) if is_package else _Missing(full_name)


class _Finder:
    """Answers for the whole package, so that an installed copy never fills its gaps."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def find_spec(self, name: str, path: Sequence[str] | None, _: Any = None) -> ModuleSpec | None:
        if name.partition(".")[0] != PACKAGE:
            return None
        found = PathFinder.find_spec(name, [str(self.folder)] if path is None else path)
        return found or ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Missing(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        pass
