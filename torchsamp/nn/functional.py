"""The sampled losses as functions of explicit weights and candidates.

They hold no state and draw nothing, so they compile under ``torch.compile(fullgraph=True)``.
"""

from torchsamp.nn._losses._functional import nce_loss, negative_sampling_loss, sampled_softmax_loss

__all__ = ["nce_loss", "negative_sampling_loss", "sampled_softmax_loss"]
