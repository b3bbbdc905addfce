import torch

from tests.contract.cases import Case
from torchsamp.matrices import InverseWishart, MatrixNormal, NormalInverseWishart, Wishart

MATRICES = [[[4.0, 1.5], [1.5, 2.0]], [[1.0, -1.0], [-1.0, 9.0]]]
TRILS = [[[2.0, 0.0], [0.5, 1.0]], [[1.0, 0.0], [-1.0, 3.0]]]
COLUMNS = [[2.0, 0.5, 0.0], [0.5, 1.0, -0.3], [0.0, -0.3, 1.5]]
DF = [[8.5], [12.0]]

CASES = [
    *(
        Case(Wishart, {"df": DF, name: value}, (2, 2), (2, 2), label=name)
        for name, value in [
            ("covariance_matrix", MATRICES),
            ("precision_matrix", MATRICES),
            ("scale_tril", TRILS),
        ]
    ),
    Case(InverseWishart, {"df": DF, "scale_matrix": MATRICES}, (2, 2), (2, 2)),
    Case(
        NormalInverseWishart,
        {"loc": [1.0, -2.0], "mean_precision": [0.5, 3.0], "df": DF, "scale_matrix": MATRICES},
        (2, 2),
        (3, 2),
        extract=lambda pair: torch.cat([pair.mean[..., None, :], pair.covariance], -2),
    ),
    Case(
        MatrixNormal,
        {"loc": COLUMNS[:2], "row_covariance": MATRICES, "column_covariance": COLUMNS},
        (2,),
        (2, 3),
    ),
]
