"""Matrices built from normal draws: the Wishart family and the matrix normal."""

from torchsamp.matrices._gaussian._inverse_wishart import InverseWishart
from torchsamp.matrices._gaussian._matrix_normal import MatrixNormal
from torchsamp.matrices._gaussian._normal_inverse_wishart import NormalInverseWishart
from torchsamp.matrices._gaussian._wishart import Wishart

__all__ = ["InverseWishart", "MatrixNormal", "NormalInverseWishart", "Wishart"]
