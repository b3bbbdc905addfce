"""The in-batch loss against sentence-transformers' own, on a model built here."""

import pytest
import torch
from sentence_transformers import SentenceTransformer, util
from sentence_transformers.sentence_transformer.losses import MultipleNegativesRankingLoss
from sentence_transformers.sentence_transformer.modules import StaticEmbedding
from tokenizers import Tokenizer, models, pre_tokenizers
from torch.testing import assert_close

import torchsamp as ts
from tests.helpers.ranks import run_ranks

WORDS = [f"w{index}" for index in range(30)]


def encoder():
    torch.manual_seed(0)
    tokenizer = Tokenizer(models.WordLevel({word: id_ for id_, word in enumerate(WORDS)}, "w0"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    return SentenceTransformer(modules=[StaticEmbedding(tokenizer, embedding_dim=8)], device="cpu")


def compare(model, m, own, theirs):
    """On six anchors, their positives, and m columns of negatives."""
    texts = torch.randint(len(WORDS), (2 + m, 6, 3)).tolist()
    columns = [[" ".join(WORDS[id_] for id_ in text) for text in column] for column in texts]
    expected = theirs([model.preprocess(column) for column in columns], None)
    query, item, *hard = (model(model.preprocess(each))["sentence_embedding"] for each in columns)
    ours = own(query, item, hard_negatives=torch.stack(hard, 1) if hard else None)
    assert_close(ours, expected)
    assert_close(*(torch.autograd.grad(each, [*model.parameters()]) for each in (ours, expected)))


@pytest.mark.parametrize("m", [0, 1, 3])
def test_the_default_loss(m):
    model, loss = encoder(), ts.nn.InBatchSoftmaxLoss(normalize=True, temperature=0.05)
    compare(model, m, loss, MultipleNegativesRankingLoss(model))


def test_dot_products():
    theirs = MultipleNegativesRankingLoss(model := encoder(), 2.0, util.dot_score)
    compare(model, 2, ts.nn.InBatchSoftmaxLoss(temperature=0.5), theirs)


def gather(rank):
    model = encoder()
    torch.manual_seed(rank)
    loss = ts.nn.InBatchSoftmaxLoss(normalize=True, temperature=0.05, gather=True)
    compare(model, 2, loss, MultipleNegativesRankingLoss(model, gather_across_devices=True))


def test_gathering_across_devices():
    run_ranks(gather)
