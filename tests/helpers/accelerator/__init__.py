"""A simulated accelerator: CPU values behind a device that is not the CPU.

It refuses mixed devices, and logs each operation with what it would cost on CUDA. `install` changes
what torch takes for the machine's accelerator, so its tests get a process of their own:
``pytest --device simulated``.
"""

from tests.helpers.accelerator.backend import (
    DEVICE_TYPE,
    capturing,
    compiled,
    hollow,
    install,
    is_possible,
)
from tests.helpers.accelerator.costs import counted
from tests.helpers.accelerator.profiles import profile

__all__ = [
    "DEVICE_TYPE",
    "capturing",
    "compiled",
    "counted",
    "hollow",
    "install",
    "is_possible",
    "profile",
]
