"""Lightning's weight averaging reads a lazy table's idle rows between steps."""

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import StochasticWeightAveraging

import torchsamp as ts


class Table(lightning.LightningModule):
    def __init__(self, sparse, catch_up):
        super().__init__()
        self.table = torch.nn.Embedding.from_pretrained(torch.ones(4, 2), False, sparse=sparse)
        self.catch_up = catch_up

    def training_step(self, ids):
        return self.table(ids).square().sum()

    def configure_optimizers(self):
        kind = ts.optim.LazyAdamW if self.table.sparse else torch.optim.AdamW
        return kind(self.parameters(), lr=0.02, weight_decay=0.1)

    def on_train_end(self):
        if self.catch_up:
            self.trainer.optimizers[0].catch_up()


def averaged_idle_row(sparse, catch_up=False):
    model = Table(sparse, catch_up)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    averaging = StochasticWeightAveraging(0.02, swa_epoch_start=2)
    trainer = lightning.Trainer(max_epochs=10, accelerator="cpu", callbacks=averaging, **quiet)
    trainer.fit(model, torch.utils.data.DataLoader(torch.zeros(30, dtype=torch.int64)))
    return model.table.weight[3, 0].item()


def test_an_averaged_idle_row_is_within_one_percent_of_dense_training():
    dense = averaged_idle_row(sparse=False)
    assert 0.6 < dense < 0.9
    for catch_up in False, True:
        assert averaged_idle_row(True, catch_up) == pytest.approx(dense, rel=0.01)
