"""IndexSampler under the loaders and trainers that prefetch, shard and resume for themselves."""

import io
import itertools
import os
from functools import partial

import lightning
import pytest
import torch
from accelerate import Accelerator, DataLoaderConfiguration
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader
from transformers import Trainer, TrainerCallback, TrainingArguments

from tests.helpers.ranks import run_ranks
from torchsamp.data import IndexSampler

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*set_vital",  # torchdata calls it, and torch has deprecated it
    "ignore:This DataLoader will create",
    "ignore:.*use of fork:DeprecationWarning",
)
SIZE, BATCH = 24, 3
PREFETCHING = partial(StatefulDataLoader, num_workers=1, multiprocessing_context="fork")


def epoch_order(epoch, size=SIZE):
    sampler = IndexSampler(size, world_size=1)
    sampler.set_epoch(epoch)
    return list(sampler)


def flat(batches):
    return [item for batch in batches for item in torch.as_tensor(batch).view(-1).tolist()]


def stateful(rank=0, world_size=1, batch_size=4, **options):
    sampler = IndexSampler(43, rank=rank, world_size=world_size)
    return StatefulDataLoader(range(43), batch_size, sampler=sampler, **options)


def saved(loader):
    torch.save(loader.state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()))


LOADERS = {
    "no workers": {},
    "unbatched": {"batch_size": None},
    "workers": {"num_workers": 2},
    "rare snapshots": {"num_workers": 1, "snapshot_every_n_steps": 2, "persistent_workers": True},
}


@pytest.mark.parametrize("options", LOADERS.values(), ids=LOADERS)
def test_torchdata_resumes_again_and_again(options):
    seen, state = [], {}
    for steps in 0, 3, 0, 2, None:
        loader = stateful(**options)
        loader.load_state_dict(state)
        loader.sampler.set_epoch(2)
        seen += flat(itertools.islice(loader, steps))
        state = saved(loader)
    assert seen == epoch_order(2, 43)
    loader.sampler.set_epoch(3)
    assert flat(loader) == epoch_order(3, 43)


@pytest.mark.parametrize("workers", [0, 1])
def test_torchdata_resumes_at_another_world_size(workers):
    first = stateful(1, 2, num_workers=workers)
    first.sampler.set_epoch(2)
    assert flat(itertools.islice(first, 2)) == epoch_order(2, 43)[1:16:2]
    for rank in range(3):
        loader = stateful(rank, 3, num_workers=workers)
        loader.load_state_dict(saved(first))
        assert flat(loader) == epoch_order(2, 43)[16 + rank :: 3]


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("drop_last", [False, True])
@pytest.mark.parametrize("has_ended", [False, True], ids=["at the last batch", "after the loop"])
def test_torchdata_goes_on_to_the_next_epoch(has_ended, drop_last, workers):
    first, loader = (stateful(num_workers=workers, drop_last=drop_last) for _ in range(2))
    first.sampler.set_epoch(2)
    flat(itertools.islice(first, None if has_ended else len(first)))
    loader.load_state_dict(saved(first))
    loader.sampler.set_epoch(3)
    assert flat(loader) == epoch_order(3, 43)[: 40 if drop_last else 43]


def test_torchdata_rolls_a_live_loader_back():
    loader = stateful()
    flat(itertools.islice(loader, 2))
    state = saved(loader)
    loader.sampler.set_epoch(1)
    flat(loader)
    loader.load_state_dict(state)
    assert flat(loader) == epoch_order(0, 43)[8:]


class Recorder(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight, self.seen = torch.nn.Parameter(torch.zeros(())), []

    def training_step(self, items):
        return self(items)["loss"]

    def forward(self, item):
        self.seen.append(item.tolist())
        return {"loss": self.weight * item.sum()}

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


class Module(Recorder):
    def __init__(self, make_loader, world_size):
        super().__init__()
        self.make_loader, self.sampler = make_loader, IndexSampler(SIZE, world_size=world_size)

    def train_dataloader(self):
        self.sampler.set_epoch(self.current_epoch)
        return self.make_loader(range(SIZE), BATCH, sampler=self.sampler)


def under_lightning(folder, resume=None, make_loader=PREFETCHING, world_size=None, shards=False):
    model = Module(make_loader, world_size)
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        plugins=TorchElasticEnvironment(),
        max_epochs=3,
        use_distributed_sampler=shards,
        reload_dataloaders_every_n_epochs=1,
        callbacks=[
            ModelCheckpoint(folder, "{step}", every_n_train_steps=2, save_top_k=-1),
            ModelCheckpoint(folder, "{epoch}", save_top_k=-1),
        ],
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, ckpt_path=resume and folder / f"{resume}.ckpt")
    return model.seen


def under_accelerate(size=SIZE, world_size=1, **options):
    accelerator = Accelerator(cpu=True, dataloader_config=DataLoaderConfiguration(**options))
    sampler = IndexSampler(size, world_size=world_size)
    loader = accelerator.prepare(DataLoader(range(size), BATCH, sampler=sampler))
    return [batch.tolist() for _ in range(3) for batch in loader]


class SetEpoch(TrainerCallback):
    def __init__(self, sampler):
        self.sampler = sampler

    def on_epoch_begin(self, args, state, control, **kwargs):
        self.sampler.set_epoch(int(state.epoch))


def under_trainer(folder, resume=None, world_size=1):
    model, sampler = Recorder(), IndexSampler(SIZE, world_size=world_size)

    class SampledTrainer(Trainer):
        def _get_train_sampler(self, train_dataset=None):
            return sampler

    arguments = TrainingArguments(
        folder,
        use_cpu=True,
        ddp_backend="gloo",
        per_device_train_batch_size=BATCH,
        num_train_epochs=3,
        save_steps=2,
        report_to=[],
        disable_tqdm=True,
    )
    data = [{"item": item} for item in range(SIZE)]
    trainer = SampledTrainer(model, arguments, train_dataset=data, callbacks=[SetEpoch(sampler)])
    trainer.train(resume and str(folder / f"checkpoint-{resume}"))
    return model.seen


def error_of(run, *arguments, **options):
    with pytest.raises(RuntimeError) as caught:
        run(*arguments, **options)
    return str(caught.value)


def every_run(rank, folder):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1", OMP_NUM_THREADS="1")
    ours, theirs = folder / "lightning", folder / "trainer"
    return {
        "lightning": under_lightning(ours),
        "lightning from 6": under_lightning(ours, "step=6"),
        "lightning from 8": under_lightning(ours, "step=8"),
        "lightning from its epoch's end": under_lightning(ours, "epoch=1"),
        "lightning shards": under_lightning(folder, None, DataLoader, 1, shards=True),
        "lightning twice": error_of(under_lightning, folder, None, DataLoader, shards=True),
        "accelerate": under_accelerate(),
        "accelerate dispatches": under_accelerate(dispatch_batches=True),
        "accelerate uneven": under_accelerate(SIZE + 1, even_batches=False),
        "accelerate twice": error_of(under_accelerate, world_size=None),
        "trainer": under_trainer(theirs),
        "trainer from 6": under_trainer(theirs, 6),
        "trainer from 8": under_trainer(theirs, 8),
        "trainer twice": error_of(under_trainer, theirs, world_size=None),
    }


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Each run's batches on each rank. All share two processes, which are slow to start."""
    ranks = run_ranks(every_run, tmp_path_factory.mktemp("runs"))
    return {name: [each[name] for each in ranks] for name in ranks[0]}


@pytest.mark.parametrize("name", ["lightning", "accelerate", "accelerate dispatches", "trainer"])
def test_the_ranks_go_through_each_epoch_s_sequence(runs, name):
    expected = torch.tensor([epoch_order(epoch) for epoch in range(3)]).view(-1, 2 * BATCH)
    assert (
        torch.cat([*map(torch.tensor, runs[name])], 1).sort().values.equal(expected.sort().values)
    )


@pytest.mark.parametrize(("name", "size"), [("lightning shards", 24), ("accelerate uneven", 25)])
def test_other_settings_drop_and_repeat_nothing(runs, name, size):
    for epoch in range(3):
        parts = [each[epoch * len(each) // 3 : (epoch + 1) * len(each) // 3] for each in runs[name]]
        assert sorted(flat(parts[0] + parts[1])) == list(range(size))


@pytest.mark.parametrize("name", ["lightning", "trainer"])
@pytest.mark.parametrize("step", [6, 8], ids=["in an epoch", "between epochs"])
def test_a_resumed_run_sees_the_rest(runs, name, step):
    assert runs[f"{name} from {step}"] == [each[step:] for each in runs[name]]


def test_lightning_resumes_from_its_default_checkpoint(runs):
    assert runs["lightning from its epoch's end"] == [each[8:] for each in runs["lightning"]]


@pytest.mark.parametrize("name", ["lightning", "accelerate", "trainer"])
def test_sharding_twice_is_an_error_with_the_remedy(runs, name):
    remedy = "use_distributed_sampler=False" if name == "lightning" else "world_size=1"
    assert all(remedy in message for message in runs[f"{name} twice"])
