"""For ``torch.distributed``: a loss with its classes divided among ranks, and sparse gradients."""

from torchsamp.distributed._loss import ShardedSampledSoftmaxLoss
from torchsamp.nn._workarounds._sparse_exchange import exchange_sparse_gradients

__all__ = ["ShardedSampledSoftmaxLoss", "exchange_sparse_gradients"]
