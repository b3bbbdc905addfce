"""The distillation study, on a made-up text."""

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from benchmarks.studies import distillation
from examples.language_model.model import LanguageModel


def test_the_table_has_every_model_and_each_learns_from_its_teacher(tmp_path, capsys):
    (tmp_path / "text.txt").write_text(" ".join(f"w{i % 20}" for i in range(11_000)))
    options = "--width 16 --teacher-width 32 --draws 2 --lr 0.1"
    distillation.main(["--data", str(tmp_path), *options.split()])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if " s | " in line]
    assert [row[0].removeprefix("| ") for row in rows] == [
        *("Teacher", "No teacher", "Full distillation"),
        *("2 draws", "2 draws, `exact_rows=32`", "Top 2"),
    ]
    assert all(float(row[1]) < 10 for row in rows)  # an untrained model has 20


def test_full_distillation_has_the_gradients_of_cross_entropy():
    teacher, student = (
        LanguageModel(torch.arange(1, 21), loss="full", width=width, num_samples=None).double()
        for width in (8, 4)
    )
    batches = torch.randint(20, (1, distillation.BATCH_SIZE, distillation.LENGTH + 1))
    distillation.from_teacher(batches, teacher, student, 0)
    theirs, ours = (
        model.head.log_prob(distillation.features(model, batches[0]))
        for model in (teacher, student)
    )
    parameters = list(student.parameters())
    expected = torch.autograd.grad(F.cross_entropy(ours, theirs.exp().detach()), parameters)
    for parameter, gradient in zip(parameters, expected, strict=True):
        assert_close(parameter.grad.to_dense(), gradient.to_dense())


@pytest.mark.parametrize(("words", "message"), [(100, "over 1600 tokens"), (2000, "--draws")])
def test_a_text_that_is_too_small_is_refused(tmp_path, words, message):
    (tmp_path / "text.txt").write_text("word " * words)
    with pytest.raises(ValueError, match=message):
        distillation.main(["--data", str(tmp_path)])
