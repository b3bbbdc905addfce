import numpy as np
import pytest
import torch

from benchmarks.harness import memory
from benchmarks.harness.rows import OURS
from tests.benchmarks import toy_topic


@pytest.mark.skipif(not memory.can_measure(), reason="needs Linux")
@pytest.mark.real_device
def test_the_peak_counts_temporaries_and_not_the_setup(device):
    usage = memory.measure_row(toy_topic.__name__, toy_topic.ROWS[1], device)[OURS]
    assert usage.output == toy_topic.BLOCK_BYTES
    assert usage.peak == pytest.approx(2 * toy_topic.BLOCK_BYTES, rel=0.15)


def test_output_size_covers_nested_results():
    assert memory.output_bytes((torch.zeros(3), {"a": [np.zeros(2)], "b": None})) == 12 + 16
