"""A patched language model under Lightning's Trainer."""

import copy

import lightning
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

from tests.helpers.language_models import V, build, drawn_counts, examples, warns_once_unsampled
from torchsamp.integrations import patch_trainer, patch_transformers


class FineTuning(lightning.LightningModule):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def training_step(self, batch):
        return self.model(**batch).loss

    def validation_step(self, batch):
        self.log("exact", self.model(**batch).loss)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def fit(module, folder):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing"], False)
    trainer = lightning.Trainer(
        accelerator="cpu", default_root_dir=folder, max_epochs=1, accumulate_grad_batches=2, **quiet
    )
    trainer.fit(module, *[DataLoader(examples(), 8)] * 2)
    return trainer


def test_fitting_a_patched_module_ends_where_the_models_own_loss_does(tmp_path):
    own = FineTuning(build())
    module = patch_transformers(copy.deepcopy(own), V)
    with drawn_counts() as counts:
        ours, theirs = fit(module, tmp_path), fit(own, tmp_path)
    assert counts == [V] * 4
    assert_close(module.state_dict(), own.state_dict(), rtol=1e-3, atol=1e-4)
    assert_close(ours.callback_metrics, theirs.callback_metrics, rtol=1e-4, atol=0)
    with pytest.raises(TypeError, match="under Lightning, use patch_transformers"):
        patch_trainer(ours, V)


@pytest.mark.filterwarnings("ignore:Found .* in eval mode")
def test_a_model_left_in_eval_warns(tmp_path):
    with warns_once_unsampled("Call model.train()"):
        fit(FineTuning(patch_transformers(build().eval(), 8)), tmp_path)
