import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from examples.corpus import Corpus
from examples.language_model.model import LOSSES, SAMPLED_LOSSES
from examples.language_model.training import Settings, Trainer, split_windows

SMALL = Settings(width=16, context=8, batch_size=8, num_samples=8, learning_rate=0.05)


@given(st.integers(1, 20), st.integers(1, 2000))
def test_each_target_is_either_trained_on_or_held_out(context, extra):
    length = 2 * context + extra
    training, held_out = split_windows(torch.arange(length), context)
    assert len(training) >= len(held_out) >= 1
    targets = torch.cat([training, held_out])[:, 1:].flatten().sort().values
    assert targets.tolist() == list(range(1, (length - 1) // context * context + 1))


def test_an_epoch_visits_each_window_once_and_the_next_reshuffles():
    corpus = Corpus(torch.arange(8 * 17 + 1), [str(index) for index in range(8 * 17 + 1)])
    trainer = Trainer(corpus, SMALL)
    first, second = (torch.cat([trainer.batch(s), trainer.batch(s + 1)])[:, 0] for s in (0, 2))
    assert sorted(first.tolist()) == sorted(second.tolist()) == list(range(0, 8 * 16, 8))
    assert first.tolist() != second.tolist()


@pytest.mark.parametrize("loss", SAMPLED_LOSSES)
def test_every_head_starts_as_the_same_model_on_the_same_batches(loss):
    ids = torch.multinomial(1 / torch.arange(1.0, 41), 2000, replacement=True)
    corpus = Corpus(ids, [str(index) for index in range(40)])
    ours, full = (Trainer(corpus, replace(SMALL, loss=name)) for name in (loss, "full"))
    assert torch.equal(ours.batch(3), full.batch(3))
    torch.testing.assert_close(
        *(t.model.head.log_prob(t.model.encode(t.batch(0))) for t in (ours, full))
    )
    assert ours.perplexity() == pytest.approx(full.perplexity(), rel=1e-5)


@pytest.mark.parametrize("loss", ["nce", "negative"])
def test_logistic_heads_start_with_the_right_offset(corpus, loss):
    """On uniform text each score starts near -log k, where the loss has this closed form."""
    trainer = Trainer(corpus, replace(SMALL, loss=loss))
    assert trainer.step() == pytest.approx(math.log(9) + 8 * math.log(9 / 8), rel=0.05)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.real_device
def test_every_head_learns_the_cycle(corpus, device, loss):
    trainer = Trainer(corpus, replace(SMALL, loss=loss), device)
    assert trainer.perplexity() == pytest.approx(40, rel=0.2)
    for _ in range(80):
        trainer.step()
    assert trainer.perplexity() < 1.5


def test_generation_conditions_on_the_whole_text_so_far(corpus):
    trainer = Trainer(corpus, SMALL)
    for _ in range(20):
        trainer.step()
    model, text, generator = trainer.model, [0, 1], torch.Generator().manual_seed(0)
    for _ in range(30):
        log_prob = model.head.log_prob(model.encode(torch.tensor([text])))[0, -1]
        text.append(torch.multinomial(log_prob.exp(), 1, generator=generator).item())
    assert model.generate(torch.tensor([0, 1]), 30, generator.manual_seed(0)) == text[2:]


def test_perplexity_weights_a_short_last_batch_correctly(corpus):
    trainer = Trainer(corpus, SMALL)
    trainer.step()
    windows = trainer.held_out_windows
    assert len(windows) % SMALL.batch_size
    log_prob = trainer.model.head.log_prob(trainer.model.encode(windows[:, :-1]))
    expected = log_prob.gather(-1, windows[:, 1:, None]).mean().neg().exp().item()
    assert trainer.perplexity() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("target", "limit", "expected"), [(None, 99, 8), (1, 99, 8), (99, 99, 32), (99, 12, 12)]
)
def test_k_grows_while_the_effective_sample_size_is_short(corpus, target, limit, expected):
    trainer = Trainer(corpus, replace(SMALL, target_ess=target, max_samples=limit))
    for _ in range(26):
        trainer.step()
    assert trainer.num_samples == expected
