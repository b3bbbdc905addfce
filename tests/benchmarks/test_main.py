import pytest
import torch

from benchmarks import topics
from benchmarks.__main__ import main
from benchmarks.harness import timing
from tests.benchmarks import toy_topic


@pytest.fixture
def toy(monkeypatch):
    """Offers the toy topic, and another that cannot be imported."""
    monkeypatch.setattr(topics, "names", lambda: ["missing", "toy"])
    monkeypatch.setattr(topics, "load", {"toy": toy_topic}.__getitem__)
    monkeypatch.setattr(timing, "TURN_SECONDS", 0.001)


def test_topics_are_found_by_file_name_without_being_imported(tmp_path, monkeypatch):
    for name in ("graphs.py", "_shared.py"):
        (tmp_path / name).write_text("raise ImportError")
    monkeypatch.setattr(topics, "__path__", [*topics.__path__, str(tmp_path)])
    assert {"graphs", "losses"} <= set(topics.names())
    assert "_shared" not in topics.names()


def test_selected_rows_are_printed_with_the_environment(toy, capsys):
    main(["toy", "--only", "tiny"])
    title, environment, table = capsys.readouterr().out.strip().split("\n\n")
    assert title == "## Toy"
    assert f"torch {torch.__version__.partition('+')[0]}" in environment
    assert f"pytest {pytest.__version__}" in environment
    _, _, line = table.splitlines()
    assert line.startswith("| Tiny call |")
    assert line.endswith("x the time |")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nope"], "invalid choice"),
        (["toy", "--only", "nope"], "Two blocks"),
        (["toy", "--device", "nope"], "--device 'nope' is not available"),
        (["toy", "--budget", "0"], "--budget must be a positive number"),
        (["toy", "--only", "blocks", "--against", "HEAD"], "matches none of these rows"),
    ],
)
def test_bad_arguments_are_explained(toy, capsys, arguments, message):
    with pytest.raises(SystemExit):
        main(arguments)
    assert message in capsys.readouterr().err
