from functools import partial

import torch

from tests.contract.cases import Case
from torchsamp import graphs


def adjacency(graph):
    return graph.to_dense(torch.int64)


def row(sampler, parameters, build, batch_shape=(2,), extract=adjacency, **options):
    return Case(sampler, parameters, batch_shape, (6, 6), build, extract, torch.int64, **options)


def fixed_count(dtype=None, **options):
    return graphs.erdos_renyi(6, num_edges=5, **options)


# Probabilities are read in float64, so these are exact in every dtype.
CHANCES = {"p": [0.25, 0.75]}
BLOCKS = {"probs": [[[0.5, 0.125], [0.125, 0.75]], [[0.0, 0.5], [0.5, 1.0]]]}
DEGREES = {"degrees": [[1, 2, 3, 1, 0, 1], [2, 2, 2, 2, 2, 2]]}

CASES = [
    row(graphs.erdos_renyi, CHANCES, partial(graphs.erdos_renyi, 6)),
    row(graphs.erdos_renyi, {}, fixed_count, (), label="fixed count"),
    row(graphs.watts_strogatz, CHANCES, partial(graphs.watts_strogatz, 6, 2)),
    row(graphs.configuration_model, DEGREES, None),
    row(
        graphs.configuration_model,
        DEGREES,
        partial(graphs.configuration_model, erased=True),
        label="erased",
    ),
    row(
        graphs.stochastic_block_model,
        BLOCKS,
        partial(graphs.stochastic_block_model, [2, 4]),
        extract=lambda result: adjacency(result.graph) + result.labels[..., None],
    ),
    Case(
        graphs.power_law_degrees,
        {"exponent": [1.5, 2.5]},
        (2,),
        (7,),
        partial(graphs.power_law_degrees, 7),
        dtype=torch.int64,
    ),
]
