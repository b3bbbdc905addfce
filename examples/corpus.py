"""Turn a text file, a folder or Python's own source into token ids."""

import hashlib
import logging
import os
import re
import sysconfig
import unicodedata
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from examples.decoding import NotTextError, read_text

logger = logging.getLogger(__name__)

UNKNOWN = "<unk>"  # No text can produce it: the tokeniser splits off the brackets.
NOT_STANDARD_SOURCE = {"site-packages", "dist-packages", "test", "tests", "idle_test"}
# How the Unicode names begin in scripts that put no spaces between words.
UNSPACED_SCRIPTS = (
    *("CJK ", "IDEOGRAPHIC ", "HIRAGANA ", "KATAKANA", "HALFWIDTH KATAKANA", "BOPOMOFO ", "YI "),
    *("THAI ", "LAO ", "KHMER ", "MYANMAR ", "TIBETAN ", "TAI ", "JAVANESE ", "BALINESE "),
)
JOINERS = "\u200c\u200d"  # Invisible, but part of the spelling in Persian and Indic scripts.
ZERO_WIDTH_SPACE = "\u200b"
TERMINAL_COLOUR = re.compile(r"\x1b\[[0-9;]*m")


@dataclass(frozen=True)
class Corpus:
    """A text as int64 ``ids`` into ``vocabulary``, which runs from frequent to rare."""

    ids: Tensor
    vocabulary: list[str]

    def fingerprint(self) -> str:
        """A digest of the tokens, whatever the files' names, encodings and line ends."""
        digest = hashlib.sha256("\n".join(self.vocabulary).encode())
        digest.update(self.ids.numpy().astype("<i8").tobytes())
        return digest.hexdigest()


def load_corpus(
    path: Path | None = None, *, encoding: str | None = None, min_count: int = 1
) -> Corpus:
    """Read and tokenise a corpus.

    Args:
        path: A text file or a folder of them. ``None`` reads the standard library's source.
        encoding: The encoding of files that have no byte-order mark and are not plainly UTF-8.
        min_count: Tokens seen fewer times than this become ``<unk>``.

    Raises:
        ValueError: If there is no text at ``path``, or its encoding is ambiguous.
    """
    first_seen: dict[str, int] = {}
    stream = array("q")
    for text in _read_texts(path, encoding):
        stream.extend(first_seen.setdefault(token, len(first_seen)) for token in tokenize(text))
    if not stream:
        raise ValueError(f"{path or 'the standard library'} has no text; choose other --data")

    ids = np.frombuffer(stream, dtype=np.int64)
    counts = np.bincount(ids)
    by_frequency = np.argsort(-counts, kind="stable")
    num_kept = int((counts >= min_count).sum())
    tokens = list(first_seen)
    vocabulary = [tokens[index] for index in by_frequency[:num_kept]]
    if num_kept < len(tokens):
        vocabulary.append(UNKNOWN)
    rank = np.argsort(by_frequency).clip(max=num_kept)
    return Corpus(torch.from_numpy(rank[ids]), vocabulary)


def tokenize(text: str) -> list[str]:
    """Split into lower-case words and symbols; scripts without spaces go by character."""
    text = TERMINAL_COLOUR.sub("", text)
    invisible = {char for char in set(text) if _is_invisible(char)}
    if invisible:
        text = text.translate({ord(c): " " if c == ZERO_WIDTH_SPACE else None for c in invisible})
    text = unicodedata.normalize("NFC", text.lower())

    # `re` has no classes for marks or scripts, so build them from the characters present.
    alphabet = sorted(set(text))
    marks = JOINERS + "".join(char for char in alphabet if unicodedata.category(char)[0] == "M")
    letter = rf"[^\W{''.join(filter(_is_unspaced, alphabet))}]"
    return re.findall(rf"{letter}+(?:[{marks}]+{letter}*)*|\S[{marks}]*", text)


def detokenize(tokens: Iterable[str]) -> str:
    """Join tokens with spaces, except within scripts that use none."""
    text, previous_is_unspaced = "", False
    for token in tokens:
        is_unspaced = _is_unspaced(token[0])
        text += token if is_unspaced and previous_is_unspaced else " " + token
        previous_is_unspaced = is_unspaced
    return text.lstrip()


def standard_library_files() -> list[Path]:
    """The running Python's source files, without its tests and installed packages."""
    root = Path(sysconfig.get_path("stdlib"))  # The base installation's, even inside a venv.
    return [file for file in _list_files(root, NOT_STANDARD_SOURCE) if file.suffix == ".py"]


def _read_texts(path: Path | None, encoding: str | None) -> Iterator[str]:
    if path is None:
        for file in standard_library_files():
            yield file.read_text(encoding="utf-8", errors="replace")
    elif path.is_dir():
        for file in _list_files(path):
            try:
                yield read_text(file, encoding)
            except NotTextError as error:
                logger.warning("skipped: %s", error)
    elif path.exists():
        yield read_text(path, encoding)
    else:
        raise ValueError(f"{path} does not exist; --data takes a text file or a folder")


def _list_files(root: Path, skipped_folders: Iterable[str] = ()) -> list[Path]:
    """Every file that is not hidden, in the same order on every system."""
    files: list[Path] = []
    for folder, subfolders, names in os.walk(
        root, onerror=lambda error: logger.warning("skipped: %s", error)
    ):
        subfolders[:] = [s for s in subfolders if s[0] != "." and s not in skipped_folders]
        files.extend(Path(folder, name) for name in names if name[0] != ".")
    return sorted(filter(Path.is_file, files), key=lambda file: file.parts)


def _is_invisible(char: str) -> bool:
    return unicodedata.category(char) in ("Cc", "Cf") and not char.isspace() and char not in JOINERS


def _is_unspaced(char: str) -> bool:
    return unicodedata.name(char, "").startswith(UNSPACED_SCRIPTS)
