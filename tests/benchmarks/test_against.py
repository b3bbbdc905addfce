"""`--against`, on a repository that the test makes."""

import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import benchmarks
from benchmarks import topics
from benchmarks.__main__ import main
from benchmarks.harness import earlier, report, timing, versions
from benchmarks.harness.rows import Speed
from tests.benchmarks import toy_topic

needs_git = pytest.mark.skipif(shutil.which("git") is None, reason="needs git")

# The commit's package is nothing like the real one, which the other process imports.
PACKAGE = "import time\n__version__ = 'old'\n\ndef pause():\n    time.sleep(0.2)\n"
TOPIC = """
import os

import torchsamp
from benchmarks.harness.rows import Memory, Speed
from torchsamp.special import normal_cdf

IS_OLD = torchsamp.__version__ == "old"
FUNCTIONS = [torchsamp.special.betainc]

def row(name, call):
    return Speed(name, lambda dtype, device: call, {"unused": None})

TITLE = "Made up"
ROWS = [
    row("Mended", lambda: IS_OLD and torchsamp.pause()),
    row("New", lambda: normal_cdf(0.0)),
    row("Broken", lambda: 1 / 0),
    Memory("Not timed", None),
    row("Fatal", lambda: IS_OLD and os._exit(3)),
]
"""


@pytest.fixture
def repository(tmp_path, monkeypatch):
    """Its one commit has `PACKAGE`, which its working tree has since lost."""
    folder = tmp_path / "repository"
    (folder / "torchsamp").mkdir(parents=True)
    (folder / "torchsamp" / "__init__.py").write_text(PACKAGE)
    for name in "GIT_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE":  # as under a hook
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / "none"))
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for command in ["init"], ["add", "."], [*identity, "commit", "-m", "First"]:
        subprocess.run(["git", *command], cwd=folder, check=True, capture_output=True)
    shutil.rmtree(folder / "torchsamp")
    monkeypatch.setattr(earlier, "REPOSITORY", folder)
    return folder


@needs_git
def test_a_commit_runs_the_rows_that_it_can(repository, tmp_path, monkeypatch, capsys):
    (tmp_path / "made_up_topic.py").write_text(TOPIC)
    monkeypatch.syspath_prepend(Path(benchmarks.__file__).parents[1])
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(topics, "names", lambda: ["made_up_topic"])
    monkeypatch.setattr(topics, "load", __import__)
    monkeypatch.setattr(timing, "TURN_SECONDS", 0.01)
    main(["made_up_topic", "--against", "HEAD", "--budget", "0.1"])
    del sys.modules["made_up_topic"]

    table = capsys.readouterr().out.strip().split("\n\n")[-1]
    header, _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines())
    assert header == ["Case", "Working tree", "HEAD", "At most 1.05x"]
    mended, new, broken, fatal = rows
    assert (mended[0], mended[3]) == ("Mended", "yes")
    assert "ours takes 0.0" in mended[2]
    assert "it has no torchsamp.special.normal_cdf" in new[2]
    assert broken[1:] == ["cannot run (ZeroDivisionError: division by zero)", "-", "-"]
    assert fatal[2:] == ["cannot run (its process ended with code 3)", "-"]
    assert not (repository / "torchsamp").exists()


@needs_git
@pytest.mark.parametrize("commit", ["nope", "--output=stray", ""])
def test_an_unknown_commit_is_explained(commit, repository, monkeypatch, capsys):
    monkeypatch.setattr(topics, "load", lambda name: toy_topic)
    with pytest.raises(SystemExit):
        main(["noise", f"--against={commit}"])
    assert f"--against {commit!r} cannot be read: " in capsys.readouterr().err
    assert [path.name for path in repository.iterdir()] == [".git"]


def test_the_absence_of_git_is_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ValueError, match="git is not installed"):
        earlier.export("HEAD", tmp_path)


def compare(**costs):
    """Each version takes its cost times a drift that they share. Returns the line and the turns."""
    log, row = [], Speed("row", None, {"unused": None})

    def version(name):
        def take_turn(seconds):
            log.append(name)
            return costs[name](log.count(name)) * log.count(name)

        return SimpleNamespace(prepare=lambda *_: None, take_turn=take_turn)

    tree, *others = map(version, costs)
    commits = dict(zip(list(costs)[1:], others, strict=True))
    found = versions.compare("topic", row, torch.device("cpu"), tree, commits, budget=1)
    return report.comparison_line(row, *found), log


def test_versions_take_turns_and_a_small_loss_is_allowed():
    line, log = compare(tree=lambda _: 1.04, a=lambda _: 1, b=lambda _: 2.08)
    assert log == ["tree", "a", "b"] * timing.TURNS
    assert line == "| row | 8.32 s | 8.00 s; ours takes 1.04x | 16.6 s; ours takes 0.50x | yes |"


def test_a_slip_is_timed_again_and_marked():
    line, log = compare(tree=lambda _: 1.06, a=lambda _: 2, b=lambda _: 1)
    assert len(log) == 2 * 3 * timing.TURNS
    assert line.endswith("ours takes 1.06x | **no** |")


def test_a_commit_that_fails_midway_leaves_the_others():
    def fail_later(turn):
        if turn > 2:
            raise versions.CannotRun("a | b")
        return 0.1

    line, _ = compare(tree=lambda _: 1, a=fail_later, b=lambda _: 1)
    assert line == "| row | 8.00 s | cannot run (a / b) | 8.00 s; ours takes 1.00x | yes |"
