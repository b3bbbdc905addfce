"""Graph models are compared through their adjacency matrices."""

from functools import partial
from types import SimpleNamespace

import torch

from tests.contract.cases import Case
from torchsamp import graphs
from torchsamp._core.arguments.checks import check_shape

LATENT = {
    "positions": [[0.0, 1.0], [0.5, 0.75], [1.0, -0.5]],
    "intercept": [0.5, -0.25],
    "weights": [0.5, 2.0],
}


def dense(graph):
    return graph.to_dense(torch.bool)


def ergm(coefficients):
    model = graphs.ERGM(4, [graphs.Term.edges(), graphs.Term.shared_partners(0.5)], coefficients)
    return SimpleNamespace(sample=partial(model.sample, num_sweeps=2))


def path_length(sample_shape, generator, dtype=None, device=None):
    """Copies of a path stand for the sample shape."""
    upper = torch.ones(4, device=device).diag(1)
    paths = graphs.Graph.from_dense((upper + upper.T).expand(*check_shape(sample_shape), 5, 5))
    return graphs.average_shortest_path_length(
        paths, num_sources=2, generator=generator, dtype=dtype
    )


CASES = [
    *(
        Case(
            graphs.LatentSpaceModel,
            LATENT,
            (2,),
            (3, 3),
            build=partial(graphs.LatentSpaceModel, score=score),
            extract=dense,
            dtype=torch.bool,
            label=score,
        )
        for score in ["distance", "dot"]
    ),
    Case(
        graphs.ERGM,
        {"coefficients": [[-0.5, 0.25], [0.5, -0.25]]},
        (2,),
        (4, 4),
        build=ergm,
        extract=dense,
        dtype=torch.bool,
    ),
    Case(graphs.average_shortest_path_length, build=path_length),
]
