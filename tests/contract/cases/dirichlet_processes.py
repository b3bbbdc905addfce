import torch

from tests.contract.cases import Case
from torchsamp import processes
from torchsamp.distributions import StudentT

PRIOR = {"concentration": [[0.5], [4.0]], "loc": [1.0, -2.0]}


def prior(concentration, loc):
    return processes.DirichletProcess(concentration, StudentT(5.0, loc))


class Predictive:
    def __init__(self, data, **parameters):
        self.process = prior(**parameters).posterior(data)

    def sample(self, sample_shape, generator):
        return self.process.sample_predictive(4, sample_shape, generator=generator)


def mixture(concentration, loc, **options):
    return processes.dirichlet_process_mixture(
        6, concentration, StudentT(5.0, loc), lambda centre: StudentT(5.0, centre), **options
    )


def mean(measure):
    return measure.integrate(lambda atoms: atoms)


CASES = [
    Case(processes.DirichletProcess, PRIOR, (2, 2), build=prior, extract=mean),
    Case(
        processes.DirichletProcess,
        PRIOR | {"data": [0.5, 0.5, 3.0]},
        (2, 2),
        build=lambda data, **parameters: prior(**parameters).posterior(data),
        extract=mean,
        label="posterior",
    ),
    Case(
        processes.DirichletProcess,
        PRIOR | {"data": [0.5, 0.5, 3.0]},
        (2, 2),
        (4,),
        build=Predictive,
        label="predictive",
    ),
    Case(
        processes.chinese_restaurant,
        {"concentration": [[0.5], [4.0]], "discount": [0.0, 0.5]},
        (2, 2),
        (6,),
        build=lambda **options: processes.chinese_restaurant(6, **options),
        dtype=torch.int64,
    ),
    Case(
        processes.dirichlet_process_mixture,
        PRIOR | {"discount": 0.25},
        (2, 2),
        (6,),
        build=mixture,
        extract=lambda result: result.data,
    ),
]
