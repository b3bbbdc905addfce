"""The words that get vectors, their nearest neighbours, and the word2vec text format."""

from collections.abc import Sequence
from itertools import compress
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from examples.corpus import UNKNOWN, Corpus, load_corpus, tokenize
from examples.files import atomic_write

QUERY_RANKS = (60, 90, 130, 200, 300, 450, 700, 1000)  # Past "the" and "of", but well trained.


def load_words(path: Path | None, *, encoding: str | None = None, min_count: int = 1) -> Corpus:
    """Read a corpus, and close up the gaps left by dropping its punctuation and rare words."""
    corpus = load_corpus(path, encoding=encoding, min_count=min_count)
    is_word = [token != UNKNOWN and any(map(str.isalnum, token)) for token in corpus.vocabulary]
    vocabulary = list(compress(corpus.vocabulary, is_word))
    if len(vocabulary) < 2:
        advice = "lower --min-count or choose" if min_count > 1 else "choose"
        raise ValueError(
            f"{path or 'the standard library'} needs at least 2 different words that occur "
            f"{min_count} or more times, and has {len(vocabulary)}; {advice} other --data"
        )
    kept = torch.tensor(is_word)
    new_ids = kept.cumsum(0) - 1
    return Corpus(new_ids[corpus.ids[kept[corpus.ids]]], vocabulary)


def choose_queries(vocabulary: list[str], wanted: Sequence[str] | None) -> list[int]:
    """The ids of the ``wanted`` words, or else of some fairly frequent ones."""
    if wanted is None:
        if len(vocabulary) <= QUERY_RANKS[-1]:
            return list(range(len(vocabulary))[: len(QUERY_RANKS)])
        return list(QUERY_RANKS)
    ids = {word: index for index, word in enumerate(vocabulary)}
    words = [" ".join(tokenize(text)) for text in wanted]
    if unknown := [text for text, word in zip(wanted, words, strict=True) if word not in ids]:
        raise ValueError(
            f"--words must be single words that occur at least --min-count times, got {unknown}"
        )
    return [ids[word] for word in words]


def nearest(vocabulary: list[str], vectors: Tensor, query: int, count: int) -> dict[str, float]:
    """Up to ``count`` other words and their cosines with word ``query``, nearest first."""
    cosines = F.cosine_similarity(vectors, vectors[query], dim=1)
    cosines[query] = -torch.inf
    ids = cosines.topk(min(count, len(vocabulary) - 1)).indices.tolist()
    return {vocabulary[index]: cosines[index].item() for index in ids}


def save_vectors(vocabulary: list[str], vectors: Tensor, path: Path) -> None:
    """Write the word2vec text format, with the nine digits that restore a float32 exactly."""
    count, width = vectors.shape
    line = "%s" + " %.9g" * width + "\n"
    with atomic_write(path) as file:
        file.write(f"{count} {width}\n".encode())
        for word, vector in zip(vocabulary, vectors, strict=True):
            file.write((line % (word, *vector.tolist())).encode())
