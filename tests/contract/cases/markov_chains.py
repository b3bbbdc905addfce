import torch

from tests.contract.cases import Case
from torchsamp.mcmc import MarkovChain


class Paths:
    def __init__(self, transition_matrix, initial_probs):
        self.chain, self.initial_probs = MarkovChain(transition_matrix), initial_probs

    def sample(self, sample_shape, generator):
        return self.chain.sample(
            5, sample_shape, initial_probs=self.initial_probs, generator=generator
        )


CASES = [
    Case(
        MarkovChain,
        {
            "transition_matrix": [[[0.75, 0.25], [0.5, 0.5]], [[0.0, 1.0], [0.125, 0.875]]],
            "initial_probs": [[[0.5, 0.5]], [[1.0, 0.0]], [[0.25, 0.75]]],
        },
        (3, 2),
        (6,),
        build=Paths,
        dtype=torch.int64,
    )
]
