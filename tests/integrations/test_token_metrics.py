"""The entropy and accuracy for TRL's log, which are gathered block by block."""

import torch
from torch.distributions import Categorical
from torch.testing import assert_close

from torchsamp.integrations._trl import _mean_metrics
from torchsamp.nn._stages._vectors import Table


def test_they_are_those_of_the_whole_matrix_of_logits():
    hidden, weight, bias = torch.randn(1100, 4), 3 * torch.randn(4200, 4), torch.randn(4200)
    hidden, weight, bias = hidden.double(), weight.double(), bias.double()
    logits = hidden @ weight.T + bias
    target = logits.argmax(1)
    target[::4] = logits[::4].argmin(1)
    entropy, accuracy = _mean_metrics(hidden, target, Table(weight, bias))
    assert_close(entropy, Categorical(logits=logits).entropy().mean())
    assert accuracy == 0.75
