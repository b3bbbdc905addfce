"""A hidden cost is refused before anything is allocated for it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.contract import oversized

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")


def test_oversized_requests_are_refused_under_a_memory_cap():
    child = subprocess.run(
        [sys.executable, "-m", "tests.contract.oversized"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert child.returncode == 0, child.stderr
    outcomes = json.loads(child.stdout)
    assert "allocate" in outcomes["unguarded"], "the cap is not in force"
    not_refused = {
        name: outcomes[name]
        for limit, requests in oversized.REQUESTS.items()
        for name in requests
        if not (outcomes[name].startswith("ValueError") and f"raise {limit} " in outcomes[name])
    }
    assert not_refused == {}
