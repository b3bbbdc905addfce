"""Skip-gram word vectors trained with negative sampling. See docs/word2vec.md."""
