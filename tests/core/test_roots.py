import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchsamp._core.numerics.roots import apply_matrix, inverse_cholesky, matrix_root, solve_tril
from torchsamp.distributions import MultivariateNormal
from torchsamp.matrices import Wishart


@given(st.integers(1, 12), st.integers(0, 14), st.sampled_from([torch.float32, torch.float64]))
def test_root_of_any_rank_and_scaling(size, rank, dtype):
    scale = 10 ** (4 * torch.randn(size, 1, dtype=dtype)).clamp(-8, 8)
    factor = torch.randn(2, size, rank, dtype=dtype)
    root = matrix_root("matrix", (scale * factor) @ (scale * factor).mT).factor / scale
    assert_close(root @ root.mT, factor @ factor.mT, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("size", [2, 3, 10])
def test_singular_products_are_told_from_nearly_singular_ones(size, dtype):
    for factor in torch.randn(100, size, size - 1, dtype=dtype):
        matrix = factor @ factor.T
        assert not matrix_root("matrix", matrix).definite
        nugget = 30 * torch.finfo(dtype).eps * matrix.diag().diag()
        assert matrix_root("matrix", matrix + nugget).definite


@pytest.mark.parametrize("size", [2, 3, 50])
def test_all_ones_gives_equal_rows(size, dtype):
    root = matrix_root("matrix", torch.full((size, size), 0.3, dtype=dtype))
    assert not root.definite
    assert_close(root.factor, root.factor[:1].expand(size, size))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1.0, 2], [2, 1]], "semidefinite, got an eigenvalue -1"),
        ([[-1e-20, 0], [0, 1]], "semidefinite"),
        ([[1.0, 0.5], [0, 1]], "symmetric"),
        ([[1.0, 0.5]], "shape"),
    ],
)
def test_invalid_matrices(matrix, message):
    with pytest.raises(ValueError, match=f"sigma.*{message}"):
        matrix_root("sigma", torch.tensor(matrix))


def test_singular_root_has_the_right_gradient():
    def rebuilt(factor):
        root = matrix_root("matrix", factor @ factor.T).factor
        return root @ root.T

    assert torch.autograd.gradcheck(rebuilt, torch.randn(5, 2).double().requires_grad_())


def test_singular_root_refuses_a_second_derivative():
    def total(factor):
        return matrix_root("matrix", factor @ factor.T).factor.sum()

    with pytest.raises(NotImplementedError, match="second derivative"):
        torch.autograd.functional.hessian(total, torch.randn(3, 1))


def test_inverse_cholesky():
    factor = torch.randn(3, 4, 9, dtype=torch.float64)
    matrix = factor @ factor.mT
    assert_close(inverse_cholesky("matrix", matrix), torch.linalg.cholesky(matrix.inverse()))


@pytest.mark.parametrize("own", [(), (1,), (2,), (4, 1), (4, 2)])
@pytest.mark.parametrize("other", [(), (2,), (5, 1, 2), (0, 4, 1)])
def test_products_and_solves_broadcast(own, other):
    tril, vectors = torch.rand(*own, 3, 3).tril() + torch.eye(3), torch.randn(*other, 3)
    assert_close(apply_matrix(tril, vectors), (tril @ vectors[..., None])[..., 0])
    assert_close(solve_tril(tril, vectors), (tril.inverse() @ vectors[..., None])[..., 0])


@pytest.mark.parametrize(("family", "first"), [(MultivariateNormal, [0.0, 0.0]), (Wishart, 4.0)])
def test_a_learned_factor_gets_a_triangular_gradient(family, first):
    tril = torch.tensor([[2.0, 0.0], [0.5, 1.0]], requires_grad=True)
    family(first, scale_tril=tril).rsample((20,)).square().sum().backward()
    assert (tril.grad != 0).tolist() == [[True, False], [True, True]]
