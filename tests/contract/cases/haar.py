from functools import partial

import torch

from tests.contract.cases import Case
from torchsamp.matrices import MatrixBingham, orthogonal, special_orthogonal, stiefel, unitary

MATRICES = [[[4.0, 1.5], [1.5, 1.0]], [[1.0, -2.0], [-2.0, 9.0]]]


def single_precision_unitary(dtype=None, **options):
    """The table's dtypes are real, so tests/matrices checks how they map to complex ones."""
    return unitary(3, dtype=torch.complex64, **options)


CASES = [
    Case(orthogonal, {}, (), (3, 3), partial(orthogonal, 3)),
    Case(orthogonal, {}, (), (3, 3), partial(orthogonal, 3, method="qr"), label="qr"),
    Case(orthogonal, {}, (), (170, 170), partial(orthogonal, 170), label="large"),
    Case(special_orthogonal, {}, (), (40, 40), partial(special_orthogonal, 40)),
    Case(stiefel, {}, (), (4, 2), partial(stiefel, 4, 2)),
    Case(unitary, {}, (), (3, 3), single_precision_unitary, dtype=torch.complex64),
    Case(MatrixBingham, {"matrix": MATRICES, "weights": [2.0, -1.0]}, (2,), (2, 2)),
]
