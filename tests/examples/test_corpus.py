import json
import unicodedata
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from examples import corpus
from examples.corpus import detokenize, load_corpus, standard_library_files, tokenize


def tokens_of(loaded):
    return [loaded.vocabulary[index] for index in loaded.ids]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("The cat's\r\nsnake_case, 42!", "the cat ' s snake_case , 42 !"),
        ("Cafe\u0301 CAFÉ", "café café"),
        ("हिन्दी भाषा।", "हिन्दी भाषा ।"),
        ("שָׁלוֹם עולם", "שָׁלוֹם עולם"),
        ("我用Python写コード。", "我 用 python 写 コ ー ド 。"),
        ("ที่นี่ดี", "ที่ นี่ ดี"),
        ("안녕 세상", "안녕 세상"),
        ("می\u200cروم", "می\u200cروم"),
        ("soft\xadhyphen\u200bnext\xa0word\ufeff\x1a", "softhyphen next word"),
        ("\x1b[32mgreen\x1b[0m", "green"),
    ],
)
def test_tokenize(text, expected):
    assert tokenize(text) == unicodedata.normalize("NFC", expected).split(" ")


@given(st.text(st.characters(categories=["L", "M", "N", "P", "S", "Zs"])))
def test_tokenize_loses_nothing_but_case_and_spaces(text):
    assert "".join(tokenize(text)) == "".join(unicodedata.normalize("NFC", text.lower()).split())


def test_detokenize_spaces_only_scripts_that_use_spaces():
    assert detokenize(tokenize("two words 你好世界 end")) == "two words 你好世界 end"


def test_vocabulary_runs_from_frequent_to_rare(tmp_path):
    path = tmp_path / "text.txt"
    path.write_text("c b a a b a d")
    assert load_corpus(path).vocabulary == ["a", "b", "c", "d"]
    assert tokens_of(load_corpus(path)) == list("cbaabad")
    assert tokens_of(load_corpus(path, min_count=2)) == ["<unk>", *"baaba", "<unk>"]


def test_a_folder_is_read_in_order_without_hidden_or_binary_files(tmp_path, caplog):
    files = {
        "b/inner.txt": "two".encode("utf-16"),
        "c": b"three",
        "a.txt": b"one",
        "image.png": bytes(20),
        ".hidden": b"no",
        ".git/config": b"no",
    }
    for name, data in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(data)
    assert tokens_of(load_corpus(tmp_path)) == ["one", "two", "three"]
    assert "image.png is a binary file" in caplog.text


def test_missing_text_is_named(tmp_path):
    with pytest.raises(ValueError, match="does not exist"):
        load_corpus(tmp_path / "absent")
    with pytest.raises(ValueError, match="has no text"):
        load_corpus(tmp_path)


def test_fingerprint_follows_the_tokens_and_not_the_bytes(tmp_path):
    def fingerprint(data):
        (tmp_path / "text.txt").write_bytes(data)
        return load_corpus(tmp_path).fingerprint()

    assert fingerprint(b"a b\na") == fingerprint("a b\r\na".encode("utf-16"))
    assert len({fingerprint(data) for data in (b"a b a", b"a a b", b"a c a")}) == 3


def test_the_default_corpus_is_the_running_standard_library():
    assert Path(json.__file__).resolve() in map(Path.resolve, standard_library_files())


def test_the_default_corpus_leaves_out_tests_and_packages(tmp_path, monkeypatch):
    for folder in ["json", "site-packages", "test", "tests", "idle_test"]:
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "module.py").write_text(folder)
        (tmp_path / folder / "notes.txt").write_text("notes")
    monkeypatch.setattr(corpus.sysconfig, "get_path", lambda name: tmp_path)
    assert tokens_of(load_corpus()) == ["json"]
