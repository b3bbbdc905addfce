import torch

from tests.contract.cases import Case
from torchsamp import distributions as d
from torchsamp._core.arguments.checks import check_finite
from torchsamp._core.arguments.parameters import as_tensor, place
from torchsamp._core.laws.following import should_validate

LOC = [[0.5, -1.0, 2.0], [0.0, 1.0, 3.0]]
MATRIX = [[2.0, 0.5, -0.25], [0.5, 1.0, 0.25], [-0.25, 0.25, 1.5]]
TRIL = [[[1.0, 0.0], [0.5, 2.0]], [[3.0, 0.0], [-1.0, 0.5]]]


def mixture(weights, concentration, rate):
    gamma = d.Gamma(concentration, rate)
    low = (rate if isinstance(rate, torch.Tensor) else gamma.rate[0]).to(gamma.mean) * -4
    return d.Mixture(weights, [gamma, torch.distributions.Uniform(low, low + 3)])


def truncated(loc, scale, low, high):
    if should_validate(None):
        check_finite(
            "low", as_tensor("low", low, None, None)
        )  # the table has no way to say that -inf is allowed
    dtype = place(loc, scale).dtype
    base = torch.distributions.Normal(
        as_tensor("loc", loc, dtype, None), as_tensor("scale", scale, dtype, None)
    )
    return d.Truncated(base, low, high)


CASES = [
    Case(
        d.Truncated,
        {"loc": [0.5, -6.0], "scale": [2.0, 1.0], "low": [[0.25], [0.5], [1.0]], "high": 3.0},
        (3, 2),
        build=truncated,
        may_be_infinite=("high",),
    ),
    Case(d.Gamma, {"concentration": [0.5, 3.0], "rate": [[1.0], [2.0], [4.0]]}, (3, 2)),
    Case(d.Beta, {"concentration1": [0.5, 3.0], "concentration0": 2.0}, (2,)),
    Case(
        d.StudentT,
        {"df": [1.5, 7.0], "loc": 1.0, "scale": [2.0, 0.5]},
        (2,),
        may_be_infinite=("df",),
    ),
    Case(d.Empirical, {"data": [3.0, 1.0, 3.0, 7.0]}, label="of scalars"),
    Case(d.Empirical, {"data": MATRIX}, (), (3,), label="of vectors"),
    Case(
        d.Mixture,
        {"weights": [[1.0, 3.0], [2.0, 1.0]], "concentration": [2.0, 3.0], "rate": 0.5},
        (2,),
        build=mixture,
    ),
    Case(d.MultivariateNormal, {"loc": LOC, "covariance_matrix": MATRIX}, (2,), (3,)),
    Case(
        d.MultivariateNormal,
        {"loc": LOC, "precision_matrix": MATRIX},
        (2,),
        (3,),
        label="by precision",
    ),
    Case(
        d.MultivariateNormal, {"loc": [1.0, 2.0], "scale_tril": TRIL}, (2,), (2,), label="by root"
    ),
    Case(
        d.MultivariateStudentT,
        {"df": [1.5, 6.0], "loc": LOC, "scale_matrix": MATRIX},
        (2,),
        (3,),
        may_be_infinite=("df",),
    ),
    Case(d.Dirichlet, {"concentration": [[0.5, 1.0, 2.0], [4.0, 3.0, 0.25]]}, (2,), (3,)),
    Case(
        d.Multinomial,
        {"total_count": [5, 200], "probs": [0.25, 0.125, 0.625]},
        (2,),
        (3,),
        dtype=torch.int64,
    ),
]
