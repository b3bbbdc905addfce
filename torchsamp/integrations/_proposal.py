"""A proposal that the model itself supplies, afresh for each batch.

It suits a trained model from the first step, where counted targets would start out uniform. And it
has no state, so a checkpoint stays an ordinary one and still resumes exactly.
"""

import torch
from torch import Tensor

from torchsamp.nn._all_classes._blocks import logits_of_few_rows
from torchsamp.nn._samplers._base import CandidateSampler
from torchsamp.nn._samplers._proposals import Proposal, TableProposal
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._vectors import Table

_MOST_ROWS = 32
_ROWS_PER_PROBE = 8  # so that a small batch never has all its logits formed either
_FEWEST_EXACT_ROWS = 32
_ROWS_PER_EXACT_ROW = 64  # which costs a hundredth of the model's own loss
_POWER = 0.75
_UNIFORM_SHARE = 0.1  # covers classes that are likely only in rows that were not probed


class PredictionSampler(CandidateSampler):
    """Draws from the model's mean prediction over a few rows, flattened by `_POWER`."""

    def __init__(self, batch: Batch, table: Table) -> None:
        super().__init__(len(table.weight))
        self._placement = batch.hidden.new_empty(0)
        blocks = logits_of_few_rows(batch.spread_rows(num_probe_rows(batch)), table)
        total = torch.stack([block.logsumexp(1, keepdim=True) for block in blocks]).logsumexp(0)
        mean = torch.cat([block.sub_(total).exp_().mean(0) for block in blocks])
        # A model that has diverged must show NaN in its loss, and not fail in the draw.
        weights = mean.pow_(_POWER).nan_to_num_(1)
        self._weights = weights + _UNIFORM_SHARE * weights.mean()

    def class_weights(self) -> Tensor:
        return self._weights

    def _build_proposal(self) -> Proposal:
        # These weights are valid by construction, so they are not read back to be checked.
        return TableProposal(self._weights, self.num_classes, self._weights.device)


def num_probe_rows(batch: Batch) -> int:
    """How many rows the proposal is made from."""
    return min(_MOST_ROWS, -(-len(batch.hidden) // _ROWS_PER_PROBE))


def num_exact_rows(batch: Batch) -> int:
    """How many rows give the classes that were not drawn their gradient.

    They are chosen at random, without regard to the proposal's rows. Reusing those would be biased:
    the classes that they favour are the ones drawn, so the others would get too little gradient.
    """
    return max(_FEWEST_EXACT_ROWS, len(batch.hidden) // _ROWS_PER_EXACT_ROW)
