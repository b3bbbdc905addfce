"""Shared by the tests and by the doctests in the package."""

import os
import sys

import pytest
import torch

import torchsamp as ts
from tests.helpers import accelerator
from tests.helpers.cpu import bfloat16_instructions

# Process groups would otherwise listen on the host name's address.
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
# Every model in the tests is built from a config.
os.environ["HF_HUB_OFFLINE"] = "1"

# `make test-frameworks` installs what these need, and names the folder.
collect_ignore = ["tests/frameworks"]


def pytest_addoption(parser):
    parser.addoption("--device", help="run the tests that take a device, on cuda, cpu or simulated")


def pytest_configure(config):
    if config.getoption("device") == accelerator.DEVICE_TYPE:
        if not accelerator.is_possible():
            pytest.exit(f"torch {torch.__version__} cannot simulate a device", returncode=0)
        accelerator.install()


def pytest_collection_modifyitems(config, items):
    chosen = config.getoption("device")

    def is_wanted(item):
        names = getattr(item, "fixturenames", ())
        if "simulated" in names:
            return chosen == accelerator.DEVICE_TYPE
        if chosen == accelerator.DEVICE_TYPE and item.get_closest_marker("real_device"):
            return False
        return chosen is None or "device" in names

    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)


@pytest.fixture(autouse=True)
def seed():
    """Every test starts from the same seed, so none can be tuned to pass."""
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def validation():
    """torch.compile turns this off for the rest of the process."""
    torch.distributions.Distribution.set_default_validate_args(True)


@pytest.fixture(autouse=True, scope="session")
def float32_products():
    """As on most CPUs. A test of the other route asks for it."""
    with bfloat16_instructions(False):
        yield


@pytest.fixture(autouse=True, scope="session")
def doctest_names(doctest_namespace):
    doctest_namespace.update(torch=torch, ts=ts)
