"""Sampled training inside other frameworks, each of which is imported only when it is used."""

from torchsamp.integrations._trainer import patch_trainer
from torchsamp.integrations._transformers import patch_transformers, unpatch_transformers

__all__ = ["patch_trainer", "patch_transformers", "unpatch_transformers"]
