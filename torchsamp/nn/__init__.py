"""Sampled losses that replace a full softmax, and the samplers that draw their negatives."""

from torchsamp.nn import functional
from torchsamp.nn._losses._head import SampledHead
from torchsamp.nn._losses._in_batch import InBatchSoftmaxLoss
from torchsamp.nn._losses._modules import NCELoss, NegativeSamplingLoss
from torchsamp.nn._losses._softmax import SampledSoftmaxLoss
from torchsamp.nn._losses._tower import TowerSoftmaxLoss
from torchsamp.nn._samplers._adaptive import AdaptiveUnigramSampler
from torchsamp.nn._samplers._base import CandidateSampler
from torchsamp.nn._samplers._fixed import LogUniformSampler, UniformSampler, UnigramSampler
from torchsamp.nn._sparse import clip_grad_norm_, split_parameters
from torchsamp.nn._stages._candidates import Candidates

__all__ = [
    "AdaptiveUnigramSampler",
    "CandidateSampler",
    "Candidates",
    "InBatchSoftmaxLoss",
    "LogUniformSampler",
    "NCELoss",
    "NegativeSamplingLoss",
    "SampledHead",
    "SampledSoftmaxLoss",
    "TowerSoftmaxLoss",
    "UniformSampler",
    "UnigramSampler",
    "clip_grad_norm_",
    "functional",
    "split_parameters",
]
