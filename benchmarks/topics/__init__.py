"""One module a topic, found by its file name and imported only when it is run.

A topic defines `TITLE`, `ROWS` (see `benchmarks.harness.rows`) and, if its peers go beyond torch
and NumPy, `PACKAGES`, the distributions whose versions are reported::

    def ours(dtype, device):
        return lambda: torch.randn(10**6, dtype=dtype, device=device)

    def numpy_normal():
        generator = np.random.default_rng(0)
        return lambda: generator.standard_normal(10**6)

    TITLE = "Normal draws"
    ROWS = [
        Speed("1,000,000 draws", ours, {"NumPy": HostPeer(numpy_normal)}, at_least=2),
        Memory("1,000,000 draws", ours, at_most_outputs=4),
    ]
"""

import importlib
import pkgutil
from types import ModuleType


def names() -> list[str]:
    """The topics that exist, without importing any."""
    return sorted(m.name for m in pkgutil.iter_modules(__path__) if not m.name.startswith("_"))


def load(name: str) -> ModuleType:
    """Import a topic, and with it its peers."""
    return importlib.import_module(f"{__name__}.{name}")
