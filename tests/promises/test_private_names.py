"""A torch that lacks a private name costs only the feature that needs it."""

import re
import subprocess
import sys

from tests.test_docs import ROOT
from torchsamp._core.quirks import private

PROGRAM = """
import functools, importlib, sys, pytest, torch

with pytest.MonkeyPatch.context() as patch:  # torch itself needs them back
    for path in sys.argv[1:]:
        module, _, attributes = path.partition(":")
        *parents, name = attributes.split(".")
        patch.delattr(functools.reduce(getattr, parents, importlib.import_module(module)), name)
    import torchsamp as ts

assert ts.distributions.uniform_sphere(3, (500_000,)).isfinite().all()
head = ts.nn.SampledSoftmaxLoss(4, 50, 8, sparse=True)
with pytest.warns(RuntimeWarning, match="hides activation checkpointing"):
    head(torch.randn(5, 4), torch.arange(5)).backward()
ts.optim.LazyAdamW(head.parameters()).step()
with pytest.raises(RuntimeError, match="needs torch._standard_gamma for gamma draws"):
    ts.distributions.Gamma(2.0).sample()
"""


def test_the_rest_works_without_any_of_them():
    child = subprocess.run(
        [sys.executable, "-c", PROGRAM, *private.PATHS], cwd=ROOT, capture_output=True, text=True
    )
    assert child.returncode == 0, child.stderr


def test_this_torch_has_them_all():
    assert [path for path in list(private.PATHS) if private._find(path) is None] == []


def test_no_other_file_imports_or_calls_one():
    pattern = re.compile(r"\btorch(\.[a-z]\w*)*\._[A-Za-z]|from torch(\.\S+)? import .*\b_[A-Za-z]")
    sources = (path for path in ROOT.glob("torchsamp/**/*.py") if path.name != "private.py")
    code = {path.name: re.sub(r'"[^"\n]*"', "", path.read_text("utf-8")) for path in sources}
    assert [name for name, text in code.items() if pattern.search(text)] == []
