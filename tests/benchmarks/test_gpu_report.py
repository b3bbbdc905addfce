import pytest
import torch

from benchmarks import gpu_report
from benchmarks.harness import timing
from benchmarks.harness.rows import Speed
from benchmarks.topics import _heads as heads

SIZE = heads.Size(8, 4, 50, 5)


def out_of_memory(dtype, device):
    raise torch.OutOfMemoryError


def test_the_report_on_the_cpu(tmp_path, monkeypatch):
    peers = {"too large": out_of_memory, "full": heads.full_softmax(SIZE)[heads.UNCHUNKED]}
    rows = [Speed("Step", heads.sampled(SIZE), peers), Speed("Broken", out_of_memory, peers)]
    monkeypatch.setattr(
        gpu_report, "cases", lambda _: [("toy", row, torch.bfloat16) for row in rows]
    )
    monkeypatch.setattr(timing, "TURNS", 1)
    path = tmp_path / "report.md"
    gpu_report.main(
        ["--device", "cpu", "--output", str(path), "--tests", "tests/core/test_draws.py"]
    )
    text = path.read_text()
    assert "## Tests: passed" in text
    assert " passed, " in text
    assert "full; too large failed: OutOfMemoryError" in text
    assert "| Broken | bfloat16 | torchsamp failed" in text


def test_an_absent_device_is_said_at_once(tmp_path):
    with pytest.raises(ValueError, match="finds no cuda:99 device"):
        gpu_report.main(["--device", "cuda:99", "--output", str(tmp_path / "report.md")])
    assert not list(tmp_path.iterdir())
