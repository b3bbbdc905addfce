from functools import partial

from tests.contract.cases import Case
from torchsamp.distributions import (
    Bingham,
    Elliptical,
    Gamma,
    Spherical,
    VonMisesFisher,
    uniform_ball,
    uniform_ellipsoid,
    uniform_simplex,
    uniform_sphere,
)

MATRICES = [[[4.0, 1.5], [1.5, 1.0]], [[1.0, -2.0], [-2.0, 9.0]]]
ELLIPSES = {"loc": [1.0, -2.0], "shape_matrix": MATRICES}
DIRECTIONS = [[0.6, 0.0, 0.8], [-0.8, 0.6, 0.0]]

CASES = [
    *(
        Case(uniform_simplex, {}, (), (3,), partial(uniform_simplex, 3, method=name), label=name)
        for name in ("exponential", "spacings")
    ),
    Case(uniform_sphere, {}, (), (3,), partial(uniform_sphere, 3)),
    Case(uniform_ball, {}, (), (3,), partial(uniform_ball, 3)),
    Case(uniform_ellipsoid, ELLIPSES, (2,), (2,)),
    Case(Spherical, {"rate": [1.0, 3.0]}, (2,), (3,), lambda rate: Spherical(Gamma(3, rate), 3)),
    Case(
        Elliptical,
        {"rate": 2.0, **ELLIPSES},
        (2,),
        (2,),
        lambda rate, **ellipses: Elliptical(Gamma(3, rate), **ellipses),
    ),
    Case(VonMisesFisher, {"loc": DIRECTIONS, "concentration": [[0.5], [20.0]]}, (2, 2), (3,)),
    Case(Bingham, {"matrix": MATRICES}, (2,), (2,)),
]
