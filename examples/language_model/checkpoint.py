"""Save and resume a run. docs/language-model.md specifies the format."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

import torchsamp as ts
from examples.files import atomic_write
from examples.language_model.model import FullSoftmaxLoss
from examples.language_model.training import Settings, Trainer

FORMAT = "torchsamp.language_model"
VERSION = 2


def save_checkpoint(trainer: Trainer, path: Path) -> None:
    """Write atomically. An existing file is replaced only if this run could resume from it."""
    if path.exists():
        _read_matching(trainer, path)
    checkpoint = {
        "format": FORMAT,
        "version": VERSION,
        "settings": asdict(trainer.settings),
        "corpus": trainer.corpus.fingerprint(),
        "vocabulary": trainer.corpus.vocabulary,
        "model": trainer.model.state_dict(),
        "optimizer": trainer.optimizer.state_dict(),
        "num_samples": trainer.num_samples,
        "losses": trainer.losses,
        "step_seconds": trainer.step_seconds,
    }
    with atomic_write(path) as file:
        torch.save(checkpoint, file)


def load_checkpoint(trainer: Trainer, path: Path) -> None:
    """Put ``trainer`` in the saved state, or raise ``ValueError`` if it is another run's."""
    checkpoint = _read_matching(trainer, path)
    trainer.model.load_state_dict(checkpoint["model"])
    if checkpoint["version"] == 1:
        checkpoint["optimizer"] = _join_optimizers(trainer, checkpoint["optimizers"])
    trainer.optimizer.load_state_dict(checkpoint["optimizer"])
    is_auto = trainer.settings.num_samples == "auto"  # whose k is in the model's state
    if not (is_auto or isinstance(trainer.model.head, FullSoftmaxLoss)):
        trainer.model.head.num_samples = checkpoint["num_samples"]
    trainer.losses = checkpoint["losses"]
    trainer.step_seconds = checkpoint["step_seconds"]


def _join_optimizers(trainer: Trainer, stored: list[dict[str, Any]]) -> dict[str, Any]:
    """Version 1 holds the state of Adam for the dense parameters, then of SparseAdam."""
    position = {parameter: index for index, parameter in enumerate(trainer.model.parameters())}
    state = {
        position[parameters[index]]: entries
        for parameters, optimizer in zip(ts.nn.split_parameters(trainer.model), stored, strict=True)
        for index, entries in optimizer["state"].items()
    }
    return trainer.optimizer.state_dict() | {"state": state}


def _read_matching(trainer: Trainer, path: Path) -> dict[str, Any]:
    checkpoint = _read(path)
    if checkpoint["corpus"] != trainer.corpus.fingerprint():
        raise ValueError(
            f"{path} was trained on a different corpus. Pass the same --data, --encoding and "
            "--min-count, or choose another --checkpoint"
        )
    saved = asdict(Settings(**checkpoint["settings"]))
    differences = [
        f"--{name.replace('_', '-')} {saved[name]} (now {value})"
        for name, value in asdict(trainer.settings).items()
        if saved[name] != value
    ]
    if differences:
        raise ValueError(
            f"{path} was trained with {', '.join(differences)}. "
            "Pass the same settings, or choose another --checkpoint"
        )
    return checkpoint


def _read(path: Path) -> dict[str, Any]:
    refusal = (
        f"{path} is not a checkpoint of this example, or is damaged. "
        "It was left as it is; choose another --checkpoint"
    )
    with path.open("rb") as file:
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # Foreign bytes raise almost anything inside the unpickler.
            raise ValueError(refusal) from error
    if not isinstance(checkpoint, dict) or checkpoint.get("format") != FORMAT:
        raise ValueError(refusal)
    if checkpoint.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has checkpoint format version {checkpoint.get('version')}, and this release "
            f"reads 1 to {VERSION}. Update torchsamp, or choose another --checkpoint"
        )
    return checkpoint
