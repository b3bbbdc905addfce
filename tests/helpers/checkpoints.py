"""The kinds of activation checkpointing, as keywords of ``checkpoint``."""

import torch
from torch.utils.checkpoint import create_selective_checkpoint_contexts


def _selective():
    return create_selective_checkpoint_contexts(
        [torch.ops.aten.mm.default, torch.ops.aten.addmm.default]
    )


KINDS = {
    "hooks": {"use_reentrant": False},
    "reentrant": {"use_reentrant": True},
    "selective": {"use_reentrant": False, "context_fn": _selective},
}
