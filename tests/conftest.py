import pytest
import torch
from hypothesis import settings

from tests.helpers import accelerator

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        usual = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
        chosen = metafunc.config.getoption("device")
        metafunc.parametrize("device", [chosen] if chosen else usual, indirect=True)


@pytest.fixture
def device(request):
    return torch.empty(0, device=request.param).device


@pytest.fixture
def simulated():
    """The simulated accelerator, for a test that counts what runs on it."""
    return torch.device(accelerator.DEVICE_TYPE, 0)


@pytest.fixture
def mps(simulated):
    """The simulated accelerator, refusing what Apple's MPS lacks."""
    with accelerator.profile("mps", simulated):
        yield simulated


@pytest.fixture(params=["mps", "t4"])
def limited(request, simulated):
    """The simulated accelerator under each of its profiles."""
    with accelerator.profile(request.param, simulated):
        yield simulated


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param
