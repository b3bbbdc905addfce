"""The word2vec example beside gensim: words per second, similarity scores and neighbours.

python -m benchmarks.studies.word2vec --data PATH --words king ship
"""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import NamedTuple

import torch
from gensim.models import Word2Vec
from gensim.models.word2vec import MAX_WORDS_IN_BATCH
from gensim.test.utils import datapath
from scipy.stats import spearmanr
from torch import Tensor

from benchmarks.harness.report import BLANK, environment, header
from examples.command_line import positive_int, run
from examples.corpus import Corpus
from examples.word2vec.options import make_parser, read_settings
from examples.word2vec.training import Settings, train
from examples.word2vec.words import choose_queries, load_words, nearest

# People's ratings of word pairs, which are installed with gensim.
RATINGS = {"WordSim-353": "wordsim353.tsv", "SimLex-999": "simlex999.txt"}
MIN_RATED_PAIRS = 20
NOTES = """\
Words per second is the corpus's words, before subsampling, times the epochs, over the wall time of
one training run. Reading the corpus and building the vocabulary are not timed. The scores are
Spearman correlations of cosines with the ratings of Finkelstein et al. (2002) and Hill et al.
(2015), over the pairs in the vocabulary; their standard error is about 1 / sqrt(pairs).

gensim is hand-written C, here in its `corpus_file` mode. It draws fresh negatives for each pair and
updates after each, in the text's order. torchsamp shuffles, updates in batches and shares negatives
among the pairs of one centre word, so it scores fewer vectors for each word."""


class Result(NamedTuple):
    vectors: Tensor  # (V, width), in the order of the corpus's vocabulary
    seconds: float


def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser("benchmarks.studies.word2vec", "Compare the word2vec example with gensim.")
    parser.add_argument(
        "--threads",
        type=positive_int,
        default=torch.get_num_threads(),
        help="of torch, and gensim's workers (default: %(default)s)",
    )
    options = parser.parse_args(arguments)
    settings = read_settings(options)
    corpus = load_words(options.data, encoding=options.encoding, min_count=options.min_count)
    queries = choose_queries(corpus.vocabulary, options.words)
    torch.set_num_threads(options.threads)
    results = {
        "torchsamp": train_ours(corpus, settings),
        "gensim": train_gensim(corpus, settings, options.threads),
    }

    source = options.data.resolve().name if options.data else "Python's standard library"
    setup = asdict(settings) | {"min_count": options.min_count}
    sections = [
        environment(torch.device("cpu"), ["gensim"]),
        f"{source}: {len(corpus.ids):,} words, {len(corpus.vocabulary):,} types. Settings: "
        + ", ".join(f"{name.replace('_', ' ')} {value}" for name, value in setup.items())
        + ".",
        speed_table(results, corpus, settings.epochs),
        neighbour_table(results, corpus.vocabulary, queries, options.neighbours),
        NOTES,
    ]
    print("\n\n".join(sections))


def train_ours(corpus: Corpus, settings: Settings) -> Result:
    start = perf_counter()
    vectors, _ = train(corpus, settings)
    return Result(vectors, perf_counter() - start)


def train_gensim(corpus: Corpus, settings: Settings, threads: int) -> Result:
    model = Word2Vec(
        sg=1,
        vector_size=settings.width,
        window=settings.window,
        negative=settings.num_samples,
        ns_exponent=0.75,
        sample=settings.subsample if settings.subsample < 1 else 0,  # gensim reads 1 as a count.
        epochs=settings.epochs,
        alpha=settings.learning_rate,
        min_alpha=0,
        min_count=1,  # Rare words are already gone.
        seed=settings.seed % 2**32,
        workers=threads,
    )
    with TemporaryDirectory() as folder:
        path = Path(folder, "words.txt")
        with path.open("w", encoding="utf-8") as file:
            for line in corpus.ids.split(MAX_WORDS_IN_BATCH):  # gensim's longest sentence
                print(*(corpus.vocabulary[index] for index in line.tolist()), file=file)
        model.build_vocab(corpus_file=str(path))
        start = perf_counter()
        model.train(corpus_file=str(path), total_words=len(corpus.ids), epochs=settings.epochs)
        seconds = perf_counter() - start
    return Result(torch.from_numpy(model.wv[corpus.vocabulary]), seconds)


def speed_table(results: dict[str, Result], corpus: Corpus, epochs: int) -> str:
    rated = {name: rated_pairs(file, corpus.vocabulary) for name, file in RATINGS.items()}
    scores = [f"{name} ({len(ratings)} pairs)" for name, (_, ratings) in rated.items()]
    lines = [header(("Trainer", "Time", "Words per second", "Of gensim's speed", *scores))]
    for name, (vectors, seconds) in results.items():
        cells = [
            name,
            f"{seconds:.1f} s",
            f"{epochs * len(corpus.ids) / seconds:,.0f}",
            f"{results['gensim'].seconds / seconds:.2f}x",
            *(correlation(vectors, *pairs) for pairs in rated.values()),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def neighbour_table(
    results: dict[str, Result], vocabulary: list[str], queries: list[int], count: int
) -> str:
    lines = [header(("Word", *results))]
    for query in queries:
        cells = [", ".join(nearest(vocabulary, r.vectors, query, count)) for r in results.values()]
        lines.append(f"| {vocabulary[query]} | {' | '.join(cells)} |")
    return "\n".join(lines)


def rated_pairs(file: str, vocabulary: list[str]) -> tuple[Tensor, list[float]]:
    """The (n, 2) ids and the ratings of the pairs whose words both have vectors."""
    ids = {word: index for index, word in enumerate(vocabulary)}
    lines = Path(datapath(file)).read_text(encoding="utf-8").lower().splitlines()
    rows = [line.split("\t") for line in lines if not line.startswith("#")]
    known = [(ids[a], ids[b], float(rating)) for a, b, rating in rows if a in ids and b in ids]
    return torch.tensor([row[:2] for row in known]), [row[2] for row in known]


def correlation(vectors: Tensor, pairs: Tensor, ratings: list[float]) -> str:
    if len(ratings) < MIN_RATED_PAIRS:
        return BLANK
    cosines = torch.cosine_similarity(vectors[pairs[:, 0]], vectors[pairs[:, 1]])
    return f"{spearmanr(cosines.numpy(), ratings).statistic:.2f}"


if __name__ == "__main__":
    run(main)
