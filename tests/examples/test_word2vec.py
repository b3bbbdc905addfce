import math
import os
import random
from collections import Counter

import pytest
import torch
import torch.nn.functional as F
from gensim.models import KeyedVectors, Word2Vec
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.studies import word2vec as benchmark
from examples.corpus import Corpus
from examples.word2vec import training
from examples.word2vec.__main__ import main
from examples.word2vec.training import PADDING, Settings, batches, keep_probability, train
from examples.word2vec.words import choose_queries, load_words, nearest, save_vectors

GROUPS = [("cat", "dog"), ("red", "blue"), ("café", "чай"), ("one", "two"), ("run", "walk")]


def write(folder, text):
    path = folder / "text.txt"
    path.write_text(text, encoding="utf-8")
    return path


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def planted(tmp_path):
    """The two words of a group stand between the same words, and never near each other."""
    rng, words = random.Random(0), []
    for _ in range(1500):
        group = rng.randrange(len(GROUPS))
        before, after = (f"{side}{group}x{rng.randrange(3)}" for side in "ab")
        words += ["the", before, rng.choice(GROUPS[group]), after]
    return write(tmp_path, " ".join(words))


def test_words_planted_in_the_same_contexts_become_neighbours(planted):
    corpus = load_words(planted)
    vectors, _ = train(corpus, Settings(width=16, window=2, subsample=0.01))
    for word, twin in GROUPS + [group[::-1] for group in GROUPS]:
        query = corpus.vocabulary.index(word)
        assert list(nearest(corpus.vocabulary, vectors, query, 1)) == [twin]


def test_gensim_loads_the_output_and_finds_the_printed_neighbours(planted, tmp_path, capsys):
    output = tmp_path / "vectors.txt"
    options = "--width 8 --epochs 2 --subsample 1 --neighbours 3 --words Café"
    main(["--data", str(planted), "--output", str(output), *options.split()])

    loaded = KeyedVectors.load_word2vec_format(str(output))
    corpus = load_words(planted)
    vectors, _ = train(corpus, Settings(width=8, epochs=2, subsample=1))
    assert loaded.index_to_key == corpus.vocabulary
    assert torch.equal(torch.from_numpy(loaded.vectors), vectors)
    listing = ", ".join(f"{w} {cosine:.2f}" for w, cosine in loaded.most_similar("café", topn=3))
    assert f"café: {listing}\n" in capsys.readouterr().out


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space")

    path = write(tmp_path, "old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        save_vectors(["a", "b"], torch.ones(2, 3), path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_the_loss_is_word2vecs_sum_over_pairs():
    # With one word to draw, the negatives are known.
    model = training.SkipGram(torch.tensor([0, 0, 9]), Settings(width=4, num_samples=3), seeded())
    for table in model.parameters():
        torch.nn.init.normal_(table, generator=seeded())
    scores = model.embedding.weight @ model.head.weight.T
    expected = -sum(
        F.logsigmoid(scores[centre, context]) + 3 * F.logsigmoid(-scores[centre, 2])
        for centre, context in [(0, 1), (0, 2), (1, 0)]
    )
    loss = model(torch.tensor([0, 1]), torch.tensor([[1, 2], [PADDING, 0]]), seeded())
    torch.testing.assert_close(loss, expected)


def test_subsampling_matches_gensims():
    counts = {"a": 9000, "b": 900, "c": 90, "d": 9}
    peer = Word2Vec(min_count=1, sample=1e-3)
    peer.build_vocab_from_freq(counts)
    expected = [peer.wv.get_vecattr(word, "sample_int") / 2**32 for word in counts]
    chances = keep_probability(torch.tensor(list(counts.values())), 1e-3)
    assert chances.tolist() == pytest.approx(expected, rel=1e-5)


@settings(max_examples=25, deadline=None)
@given(length=st.integers(2, 200), window=st.integers(1, 8), size=st.integers(1, 8))
def test_each_word_is_a_centre_once_among_its_own_neighbours(length, window, size):
    seen, chosen = [], Settings(window=window, batch_size=size)
    for centres, contexts in batches(torch.arange(length), chosen, seeded()):
        reach = contexts.shape[1] // 2
        assert 1 <= reach <= window
        assert len(centres) <= size
        for centre, row in zip(centres.tolist(), contexts.tolist(), strict=True):
            around = range(max(0, centre - reach), min(length, centre + reach + 1))
            assert [word for word in row if word != PADDING] == [w for w in around if w != centre]
            seen.append(centre)
    assert sorted(seen) == list(range(length))


def test_every_reach_is_equally_likely():
    drawn = batches(torch.arange(3000), Settings(window=3, batch_size=1), seeded())
    reaches = Counter(contexts.shape[1] // 2 for _, contexts in drawn)
    assert reaches == pytest.approx({1: 1000, 2: 1000, 3: 1000}, abs=130)  # 5 deviations


def test_frequent_words_stay_stable():
    ids = torch.multinomial(1 / torch.arange(1, 21) ** 2, 33_000, True, generator=seeded())
    corpus, chosen = Corpus(ids, list("abcdefghijklmnopqrst")), Settings(8, subsample=1, epochs=2)
    untrained = (1 + chosen.num_samples) * math.log(2)
    vectors, loss = train(corpus, chosen)
    assert loss < 0.7 * untrained
    assert vectors.norm(dim=1).max() < 5


@pytest.mark.parametrize("text", ["a b", "a b " * 20, "a " * 99 + "b", "a b c d e f g"])
@pytest.mark.parametrize("learning_rate", [0.025, 1])
def test_tiny_corpora_stay_finite(tmp_path, text, learning_rate):
    corpus = load_words(write(tmp_path, text))
    vectors, loss = train(corpus, Settings(subsample=1, epochs=2, learning_rate=learning_rate))
    assert vectors.isfinite().all()
    assert loss < (4.2 if learning_rate < 1 else math.inf)  # 6 log 2 before training
    (query, *_) = choose_queries(corpus.vocabulary, None)
    assert set(nearest(corpus.vocabulary, vectors, query, 10)) == set(text.split()) - {"a"}


def test_the_seed_changes_the_vectors(corpus):
    first, second = (train(corpus, Settings(width=4, epochs=1, seed=seed))[0] for seed in (0, 1))
    assert not torch.equal(first, second)


def test_punctuation_and_rare_words_are_dropped(tmp_path):
    corpus = load_words(write(tmp_path, "B, a, rare, b, a, b."), min_count=2)
    assert corpus.vocabulary == ["b", "a"]
    assert corpus.ids.tolist() == [0, 1, 0, 1, 0]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("a b c", "", "has 0; lower --min-count"),
        ("a , a !", "--min-count 1", "2 different words .* has 1"),
        ("a b", "--min-count 1 --subsample 1e-12", "--subsample 1e-12 left no pair"),
        ("a b", "--min-count 1 --words a zebra", r"--words .* \['zebra'\]"),
        ("a b", "--data missing.txt", "missing.txt does not exist"),
        ("a b", "--output missing/vectors.txt", "there is no folder"),
        ("a b", "--window 1000000000", "--window .* must be at most"),
        ("a b", f"--seed {2**64}", "--seed must be below"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, monkeypatch, text, options, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=cause):
        main(["--data", str(write(tmp_path, text)), *options.split()])
    assert os.listdir() == ["text.txt"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--learning-rate 2", "--learning-rate: must be above 0 and at most 1"),
        ("--subsample 0", "--subsample: must be above 0 and at most 1"),
        ("--data a.txt --output a.txt", "would overwrite or join the corpus"),
        ("--data .", "would overwrite or join the corpus"),
    ],
)
def test_bad_options_name_their_cause(tmp_path, monkeypatch, capsys, options, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        main(options.split())
    assert cause in capsys.readouterr().err


def test_the_benchmark_reports_both_trainers(planted, capsys):
    options = "--width 16 --window 2 --subsample 0.01 --words cat --neighbours 1"
    benchmark.main(["--data", str(planted), *options.split()])
    report = capsys.readouterr().out
    assert "6,000 words, 41 types" in report
    assert "| cat | dog | dog |" in report
