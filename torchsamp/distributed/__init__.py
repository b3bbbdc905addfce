"""A sampled loss whose classes are divided among the ranks of ``torch.distributed``."""

from torchsamp.distributed._loss import ShardedSampledSoftmaxLoss

__all__ = ["ShardedSampledSoftmaxLoss"]
