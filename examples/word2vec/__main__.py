"""Train word vectors, save them and print some nearest neighbours."""

from collections.abc import Sequence
from time import perf_counter

from examples.command_line import run
from examples.files import check_writable
from examples.word2vec.options import parse_options, read_settings
from examples.word2vec.training import train
from examples.word2vec.words import choose_queries, load_words, nearest, save_vectors


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(arguments)
    settings = read_settings(options)
    check_writable(options.output)
    corpus = load_words(options.data, encoding=options.encoding, min_count=options.min_count)
    queries = choose_queries(corpus.vocabulary, options.words)
    source = options.data or "Python's standard library"
    print(f"{source}: {len(corpus.ids):,} words, {len(corpus.vocabulary):,} types")

    start = perf_counter()
    vectors, loss = train(corpus, settings, progress=True)
    seconds = perf_counter() - start
    speed = settings.epochs * len(corpus.ids) / seconds
    print(f"Trained in {seconds:.1f} s at {speed:,.0f} words per second; loss per pair {loss:.3f}")

    save_vectors(corpus.vocabulary, vectors, options.output)
    for query in queries:
        neighbours = nearest(corpus.vocabulary, vectors, query, options.neighbours)
        listing = ", ".join(f"{word} {cosine:.2f}" for word, cosine in neighbours.items())
        print(f"{corpus.vocabulary[query]}: {listing}")
    print(f"Vectors: {options.output}")


if __name__ == "__main__":
    run(main)
