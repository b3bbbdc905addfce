"""Draws of indices: weighted choices, permutations and a sampler for data loaders."""

from torchsamp.data._draws import choice, permutation
from torchsamp.data._index_sampler import IndexSampler

__all__ = ["IndexSampler", "choice", "permutation"]
