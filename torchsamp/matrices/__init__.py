"""Batches of random matrices: Haar, matrix Bingham, Wishart and matrix normal."""

from torchsamp.matrices._bingham import MatrixBingham
from torchsamp.matrices._gaussian import (
    InverseWishart,
    MatrixNormal,
    NormalInverseWishart,
    Wishart,
)
from torchsamp.matrices._gaussian._normal_inverse_wishart import MeanAndCovariance, MeanAndTril
from torchsamp.matrices._haar import orthogonal, special_orthogonal, stiefel, unitary
from torchsamp.matrices._polar import polar

__all__ = [
    "InverseWishart",
    "MatrixBingham",
    "MatrixNormal",
    "MeanAndCovariance",
    "MeanAndTril",
    "NormalInverseWishart",
    "Wishart",
    "orthogonal",
    "polar",
    "special_orthogonal",
    "stiefel",
    "unitary",
]
