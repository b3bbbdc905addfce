"""What a sampler hands to a loss."""

from typing import NamedTuple

from torch import Tensor


class Candidates(NamedTuple):
    """Sampled classes, with the logs of how often each is expected among them.

    Attributes:
        ids: The sampled classes: int64 of shape ``(k,)`` when a batch shares them, or
            ``(..., k)`` with one set for each example.
        log_count: Log expected count of each sampled class, shaped like ``ids``.
        target_log_count: Log expected count of each target among the ``k`` samples, shaped like
            the targets. ``None`` if the sampler was given no targets.
    """

    ids: Tensor
    log_count: Tensor
    target_log_count: Tensor | None
