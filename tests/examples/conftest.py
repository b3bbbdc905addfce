import pytest

from examples.corpus import load_corpus


@pytest.fixture
def text_file(tmp_path):
    """A cycle of 40 words: perplexity 40 for a unigram model, and 1 for one that uses context."""
    path = tmp_path / "cycle.txt"
    path.write_text(" ".join(f"w{index % 40}" for index in range(2000)))
    return path


@pytest.fixture
def corpus(text_file):
    return load_corpus(text_file)


@pytest.fixture
def small_run(text_file):
    """Command-line arguments for a run that takes a fraction of a second."""
    sizes = "--width 8 --context 8 --batch-size 8 --num-samples 8 --steps 6"
    return ["--data", str(text_file), *sizes.split()]
