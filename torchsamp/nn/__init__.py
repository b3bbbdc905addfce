"""Sampled losses that replace a full softmax, and the samplers that draw their negatives."""

from torchsamp.nn import functional
from torchsamp.nn._adaptive import AdaptiveUnigramSampler
from torchsamp.nn._candidates import Candidates
from torchsamp.nn._in_batch import InBatchSoftmaxLoss
from torchsamp.nn._losses import NCELoss, NegativeSamplingLoss, SampledSoftmaxLoss
from torchsamp.nn._samplers import (
    CandidateSampler,
    LogUniformSampler,
    UniformSampler,
    UnigramSampler,
)
from torchsamp.nn._sparse import clip_grad_norm_, split_parameters

__all__ = [
    "AdaptiveUnigramSampler",
    "CandidateSampler",
    "Candidates",
    "InBatchSoftmaxLoss",
    "LogUniformSampler",
    "NCELoss",
    "NegativeSamplingLoss",
    "SampledSoftmaxLoss",
    "UniformSampler",
    "UnigramSampler",
    "clip_grad_norm_",
    "functional",
    "split_parameters",
]
