from dataclasses import replace
from pathlib import Path

import pytest
import torch

from examples.corpus import Corpus
from examples.language_model.checkpoint import load_checkpoint, save_checkpoint
from examples.language_model.model import LOSSES
from examples.language_model.training import Settings, Trainer

SMALL = Settings(width=4, context=8, batch_size=16, num_samples=4, learning_rate=0.05)
# Written by the first release after 30 steps of SMALL with target_ess=99. Never regenerate it.
VERSION_1 = Path(__file__).parent / "data" / "version_1.checkpoint"
VERSION_1_PERPLEXITY = 8.1938
VERSION_2_PERPLEXITY = 8.3324


def trained(trainer, steps):
    while trainer.steps_done < steps:
        trainer.step()
    return trainer


@pytest.fixture
def path(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out" / "run.pt"


@pytest.mark.parametrize("loss", LOSSES)
def test_resuming_is_bit_for_bit(corpus, path, loss):
    """The second half spans a new epoch and, for sampled softmax, a growth of k."""
    settings = replace(SMALL, loss=loss, target_ess=99 if loss == "sampled" else None)
    straight = trained(Trainer(corpus, settings), 10)
    save_checkpoint(straight, path)
    trained(straight, 28)

    resumed = Trainer(corpus, settings)
    load_checkpoint(resumed, path)
    assert resumed.steps_done == 10
    trained(resumed, 28)
    assert resumed.losses == straight.losses
    assert resumed.num_samples == straight.num_samples
    for ours, expected in zip(resumed.model.parameters(), straight.model.parameters(), strict=True):
        assert torch.equal(ours, expected)


def test_auto_stays_on_after_resuming(corpus, path):
    settings = replace(SMALL, num_samples="auto")
    straight = trained(Trainer(corpus, settings), 3)
    save_checkpoint(straight, path)
    load_checkpoint(resumed := Trainer(corpus, settings), path)
    states = (trained(each, 9).model.state_dict() for each in (straight, resumed))
    torch.testing.assert_close(*states, rtol=0, atol=0)
    assert resumed.model.state_dict()["head.auto.steps"] == 9


def test_a_version_1_checkpoint_still_resumes(corpus):
    trainer = Trainer(corpus, replace(SMALL, target_ess=99))
    load_checkpoint(trainer, VERSION_1)
    assert (trainer.steps_done, trainer.num_samples) == (30, 16)
    assert trainer.perplexity() == pytest.approx(VERSION_1_PERPLEXITY, rel=1e-4)
    assert trained(trainer, 40).perplexity() < VERSION_1_PERPLEXITY


def test_a_version_2_checkpoint_still_resumes(corpus):
    """Written like version 1's, by the release that brought in `LazyAdamW`."""
    trainer, path = Trainer(corpus, replace(SMALL, target_ess=99)), VERSION_1.with_stem("version_2")
    load_checkpoint(trainer, path)
    assert (trainer.steps_done, trainer.num_samples) == (30, 16)
    assert trainer.perplexity() == pytest.approx(VERSION_2_PERPLEXITY, rel=1e-4)
    assert all(each["step"] == 30 for each in trainer.optimizer.state.values())
    assert trained(trainer, 40).perplexity() < VERSION_2_PERPLEXITY


@pytest.mark.parametrize("loss", ["sampled", "full"])
def test_version_1_hands_each_parameter_its_moments_and_is_saved_over(corpus, path, loss):
    source = VERSION_1 if loss == "sampled" else VERSION_1.with_stem("version_1_full")
    path.write_bytes(source.read_bytes())
    trainer = Trainer(
        corpus, replace(SMALL, loss=loss, target_ess=99 if loss == "sampled" else None)
    )
    load_checkpoint(trainer, path)
    adam, sparse_adam = (list(each["state"].values()) for each in torch.load(path)["optimizers"])
    # The embedding, the LSTM's four tensors, and the head's two.
    expected = [sparse_adam[0], *adam, *sparse_adam[1:]]
    for parameter, stored in zip(trainer.model.parameters(), expected, strict=True):
        state = trainer.optimizer.state[parameter]
        assert state["step"] == 30
        assert all(torch.equal(state[name], stored[name]) for name in ("exp_avg", "exp_avg_sq"))
    before = trainer.perplexity()
    save_checkpoint(trained(trainer, 40), path)
    assert trainer.perplexity() < before
    assert torch.load(path)["version"] == 2


def test_a_failed_save_keeps_the_last_checkpoint(corpus, path, monkeypatch):
    def fill_the_disk(checkpoint, file):
        file.write(b"half")
        raise OSError("no space left")

    trainer = trained(Trainer(corpus, SMALL), 1)
    save_checkpoint(trainer, path)
    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        save_checkpoint(trained(trainer, 2), path)
    assert len(torch.load(path, weights_only=True)["losses"]) == 1
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("action", [load_checkpoint, save_checkpoint])
def test_another_run_is_refused(corpus, path, action):
    save_checkpoint(Trainer(corpus, SMALL), path)
    with pytest.raises(ValueError, match="different corpus"):
        action(Trainer(Corpus(corpus.ids.flip(0), corpus.vocabulary), SMALL), path)
    with pytest.raises(ValueError, match=r"--batch-size 16 \(now 2\)"):
        action(Trainer(corpus, replace(SMALL, batch_size=2)), path)


@pytest.mark.parametrize("action", [load_checkpoint, save_checkpoint])
@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: path.write_text("my thesis"), "not a checkpoint"),
        (lambda path: path.touch(), "not a checkpoint"),
        (lambda path: path.write_bytes(VERSION_1.read_bytes()[:999]), "damaged"),
        (lambda path: torch.save({"weight": torch.ones(1)}, path), "not a checkpoint"),
        (lambda path: torch.save(torch.load(VERSION_1) | {"version": 99}, path), "version 99"),
    ],
    ids=["text", "empty", "truncated", "foreign", "newer"],
)
def test_other_files_are_refused_and_left_alone(corpus, path, action, write, cause):
    write(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        action(Trainer(corpus, SMALL), path)
    assert path.read_bytes() == before
