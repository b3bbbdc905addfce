"""Shared by the tests and by the doctests in the package."""

import os
import sys

import pytest
import torch

import torchsamp as ts

# Process groups would otherwise listen on the host name's address.
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
# Every model in the tests is built from a config.
os.environ["HF_HUB_OFFLINE"] = "1"


@pytest.fixture(autouse=True)
def seed():
    """Every test starts from the same seed, so none can be tuned to pass."""
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def validation():
    """torch.compile turns this off for the rest of the process."""
    torch.distributions.Distribution.set_default_validate_args(True)


@pytest.fixture(autouse=True, scope="session")
def doctest_names(doctest_namespace):
    doctest_namespace.update(torch=torch, ts=ts)
