from torch import distributions

from tests.contract.cases import Case
from torchsamp import copulas
from torchsamp._core.arguments.checks import check_positive
from torchsamp._core.arguments.parameters import as_parameters
from torchsamp._core.laws.law import should_validate

CORRELATIONS = [
    [[1.0, 0.5, -0.2], [0.5, 1.0, 0.3], [-0.2, 0.3, 1.0]],
    [[1.0, -0.7, 0.1], [-0.7, 1.0, 0.2], [0.1, 0.2, 1.0]],
]


def in_three_dimensions(family):
    return lambda theta: family(theta, dim=3)


def survival(theta):
    return copulas.SurvivalCopula(copulas.ClaytonCopula(theta))


def joint(theta, scale):
    (scale,), placement = as_parameters(scale=scale)
    if should_validate(None):
        check_positive("scale", scale)
    scale = scale.to(placement.dtype)
    margins = [distributions.Normal(scale, scale), distributions.Gamma(scale + 1, scale)]
    return copulas.JointDistribution(copulas.GumbelCopula(theta), margins)


CASES = [
    Case(copulas.GaussianCopula, {"correlation": CORRELATIONS}, (2,), (3,)),
    Case(
        copulas.StudentTCopula,
        {"df": [[0.7], [4.5], [30.0]], "correlation": CORRELATIONS},
        (3, 2),
        (3,),
        may_be_infinite=("df",),
    ),
    *(
        Case(family, {"theta": [1.5, 6.0]}, (2,), (3,), in_three_dimensions(family))
        for family in (copulas.ClaytonCopula, copulas.GumbelCopula, copulas.FrankCopula)
    ),
    Case(copulas.FrankCopula, {"theta": [-4.0, 0.0, 6.0]}, (3,), (2,), label="bivariate"),
    Case(copulas.SurvivalCopula, {"theta": [0.5, 6.0]}, (2,), (2,), survival),
    Case(
        copulas.JointDistribution,
        {"theta": [1.5, 3.0], "scale": [[1.0], [2.0], [3.0]]},
        (3, 2),
        (2,),
        joint,
    ),
]
