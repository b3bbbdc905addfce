"""Covariance kernels, and their sums and products."""

import abc
import math
import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_non_negative, check_positive
from torchsamp._core.arguments.parameters import TensorLike, place
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.random import noise
from torchsamp._core.random.gamma import log_gamma
from torchsamp.processes._gaussian._matern import matern_correlation, polynomial_degree
from torchsamp.processes._gaussian._points import as_points, as_wide, call_foreign

KernelLike = Callable[[Tensor, Tensor], Any]


class Kernel(abc.ABC):
    """The type of the built-in kernels, and of what ``+`` and ``*`` make of them.

    The other operand may be any callable from (n, d) and (m, d) points to an (n, m) matrix. That
    is also how to write a kernel of your own; this class is not for subclassing. A GPyTorch kernel
    goes on the right, since its own operators refuse other types. ``*`` also takes a non-negative
    number, which may be a parameter.

    Example:
        >>> kernel = Exponential(variance=2.0) + Matern(1.5) * SquaredExponential(3.0)
        >>> kernel([0.0])
        tensor([[3.]])
    """

    def __call__(self, x1: TensorLike, x2: TensorLike | None = None) -> Tensor:
        """The (n, m) covariances between two sets of points; ``x2`` defaults to ``x1``."""
        placement = place(x1, x2, *self._parameters())
        first = as_points("x1", x1, placement)
        second = first if x2 is None else as_points("x2", x2, placement, first.shape[1])
        with no_autocast(placement.device):
            return self._matrix(first, second).to(placement.dtype)

    def __add__(self, other: KernelLike) -> "Kernel":
        return Sum(self, as_kernel(other))

    def __mul__(self, other: KernelLike | TensorLike) -> "Kernel":
        return Product(self, as_kernel(other)) if callable(other) else Scaled(self, other)

    __radd__ = __add__
    __rmul__ = __mul__
    __array_ufunc__ = None  # so that a NumPy number times a kernel calls __rmul__

    @abc.abstractmethod
    def _matrix(self, first: Tensor, second: Tensor) -> Tensor:
        """The covariances of wide points, in a dtype that reflects how accurate they are."""

    def _diagonal(self, points: Tensor) -> Tensor:
        """The variance at each point."""
        if self._builtin_parts():  # built-in kernels have the same variance everywhere
            return self._matrix(points[:1], points[:1]).flatten().expand(len(points))
        return torch.cat(
            [self._matrix(part, part).diagonal().clone() for part in points.split(256)]
        )

    def _parameters(self) -> list[TensorLike]:
        """The values that determine the dtype and device of results."""
        return []

    def _structure(self) -> Any:
        """What defines a built-in kernel besides `_parameters`, as a value to compare with ==."""
        raise NotImplementedError

    def _builtin_parts(self) -> "list[Matern] | None":
        """The built-in kernels that this one is made of; ``None`` if any part is not built in."""
        return None

    def _markov_terms(self) -> "list[Matern] | None":
        """The half-integer Matern kernels that this one is the sum of, if it is such a sum."""
        return None

    def _spectrum(
        self, shape: tuple[int, ...], like: Tensor, generator: noise.Generator
    ) -> tuple[Tensor, Tensor]:
        """Random frequencies w of ``shape`` (..., d) and powers p, with E p cos(w.h) = k(h)."""
        raise NotImplementedError

    def _frozen(self) -> "Kernel":
        """A copy that has no gradients and ignores later changes to the parameters."""
        return self


class Matern(Kernel):
    r"""The Matern kernel, whose paths have ``ceil(nu) - 1`` derivatives.

    .. math:: k(r) = \sigma^2 \frac{2^{1-\nu}}{\Gamma(\nu)} (\sqrt{2\nu} r)^\nu K_\nu(\sqrt{2\nu} r)

    Here r is the distance after dividing each coordinate by its lengthscale. See section 4.2 of
    `Rasmussen and Williams (2006) <https://gaussianprocess.org/gpml/>`__, "Gaussian Processes for
    Machine Learning".

    Args:
        nu: Any positive number; infinity gives the squared exponential. It has no gradient.
        lengthscale: One positive number, or one per dimension.
        variance: The variance :math:`\sigma^2` at each point.

    Example:
        >>> Matern(1.5, lengthscale=2.0)([0.0], [0.0, 1.0])
        tensor([[1.0000, 0.7849]])
    """

    def __init__(
        self, nu: float, lengthscale: TensorLike = 1.0, variance: TensorLike = 1.0
    ) -> None:
        order = nu.item() if isinstance(nu, Tensor) and not (nu.dim() or nu.requires_grad) else nu
        if not isinstance(order, numbers.Real):
            raise TypeError(f"nu must be a real number without a gradient, got {nu!r}")
        if not float(order) > 0:
            raise ValueError(f"nu must be positive, got {order}")
        self.nu: float = float(order)
        self.lengthscale: TensorLike = lengthscale
        self.variance: TensorLike = variance
        self._values(place(lengthscale, variance))

    def __repr__(self) -> str:
        order = f"nu={self.nu}, " if type(self) is Matern else ""
        values = f"lengthscale={self.lengthscale}, variance={self.variance}"
        return f"{type(self).__name__}({order}{values})"

    def _values(self, like: Any, dim: int | None = None) -> tuple[Tensor, Tensor]:
        """The (dim,) lengthscales and the variance, read afresh since an optimiser moves them."""
        lengthscale = as_wide("lengthscale", self.lengthscale, like)
        variance = as_wide("variance", self.variance, like)
        size = max(1, lengthscale.numel()) if dim is None else dim
        if lengthscale.shape not in [(), (1,), (size,)]:
            raise ValueError(
                f"lengthscale must be one number or one per dimension, of shape ({dim or 'd'},), "
                f"got shape {tuple(lengthscale.shape)}"
            )
        if variance.numel() != 1:
            raise ValueError(f"variance must be one number, got shape {tuple(variance.shape)}")
        check_positive("lengthscale", lengthscale)
        check_non_negative("variance", variance)
        return lengthscale.expand(size), variance.reshape(())

    def _matrix(self, first: Tensor, second: Tensor) -> Tensor:
        lengthscale, variance = self._values(first, first.shape[1])
        # Subtract coordinates directly: a matrix product would cancel for close points.
        squares = (
            ((first[:, axis, None] - second[:, axis]) / scale).square()
            for axis, scale in enumerate(lengthscale)
        )
        return variance * matern_correlation(self.nu, sum(squares, next(squares)))

    def _parameters(self) -> list[TensorLike]:
        return [self.lengthscale, self.variance]

    def _structure(self) -> Any:
        return self.nu

    def _builtin_parts(self) -> "list[Matern]":
        return [self]

    def _markov_terms(self) -> "list[Matern] | None":
        return None if polynomial_degree(self.nu) is None else [self]

    def _spectrum(
        self, shape: tuple[int, ...], like: Tensor, generator: noise.Generator
    ) -> tuple[Tensor, Tensor]:
        lengthscale, variance = self._values(like, shape[-1])
        frequencies = noise.normal(shape, like, generator)
        if self.nu < math.inf:  # Student's t with 2 nu degrees of freedom
            logs = log_gamma(like.new_tensor(self.nu), (*shape[:-1], 1), generator)
            # The cap prevents overflow at a tiny nu. Coordinates cannot resolve such frequencies.
            frequencies = frequencies * ((math.log(self.nu) - logs) / 2).clamp(max=60).exp()
        return frequencies / lengthscale, variance.expand(shape[:-1])

    def _frozen(self) -> Kernel:
        values = self._values(place(*self._parameters()))
        return Matern(self.nu, *(value.detach().clone() for value in values))


class Exponential(Matern):
    r"""The Ornstein-Uhlenbeck kernel :math:`\sigma^2 e^{-r}`: `Matern` with nu = 1/2.

    Args:
        lengthscale: One positive number, or one per dimension.
        variance: The variance :math:`\sigma^2` at each point.

    Example:
        >>> Exponential()([0.0], [1.0])
        tensor([[0.3679]])
    """

    def __init__(self, lengthscale: TensorLike = 1.0, variance: TensorLike = 1.0) -> None:
        super().__init__(0.5, lengthscale, variance)


class SquaredExponential(Matern):
    r"""The kernel :math:`\sigma^2 e^{-r^2/2}` of smooth paths: `Matern` with infinite nu.

    Args:
        lengthscale: One positive number, or one per dimension.
        variance: The variance :math:`\sigma^2` at each point.

    Example:
        >>> SquaredExponential()([0.0], [1.0])
        tensor([[0.6065]])
    """

    def __init__(self, lengthscale: TensorLike = 1.0, variance: TensorLike = 1.0) -> None:
        super().__init__(math.inf, lengthscale, variance)


class _Pair(Kernel):
    def __init__(self, left: Kernel, right: Kernel) -> None:
        self.left, self.right = left, right

    def _matrices(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        left, right = self.left._matrix(first, second), self.right._matrix(first, second)
        return (left, right) if left.dtype == right.dtype else (left.float(), right.float())

    def _parameters(self) -> list[TensorLike]:
        return self.left._parameters() + self.right._parameters()

    def _structure(self) -> Any:
        return type(self), self.left._structure(), self.right._structure()

    def _builtin_parts(self) -> list[Matern] | None:
        left, right = self.left._builtin_parts(), self.right._builtin_parts()
        return left + right if left and right else None

    def _frozen(self) -> Kernel:
        return type(self)(self.left._frozen(), self.right._frozen())


class Sum(_Pair):
    def __repr__(self) -> str:
        return f"({self.left} + {self.right})"

    def _matrix(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.add(*self._matrices(first, second))

    def _markov_terms(self) -> list[Matern] | None:
        left, right = self.left._markov_terms(), self.right._markov_terms()
        return left + right if left and right else None

    def _spectrum(
        self, shape: tuple[int, ...], like: Tensor, generator: noise.Generator
    ) -> tuple[Tensor, Tensor]:
        left, left_power = self.left._spectrum(shape, like, generator)
        right, right_power = self.right._spectrum(shape, like, generator)
        # Pick a side by a fair coin. Weighting it by the variances would lose their gradients.
        heads = noise.uniform(shape[:-1], like, generator) < 0.5
        return left.where(heads[..., None], right), 2 * left_power.where(heads, right_power)


class Product(_Pair):
    def __repr__(self) -> str:
        return f"{self.left} * {self.right}"

    def _matrix(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.mul(*self._matrices(first, second))

    def _spectrum(
        self, shape: tuple[int, ...], like: Tensor, generator: noise.Generator
    ) -> tuple[Tensor, Tensor]:
        left, left_power = self.left._spectrum(shape, like, generator)
        right, right_power = self.right._spectrum(shape, like, generator)
        return left + right, left_power * right_power


class Scaled(Kernel):
    def __init__(self, kernel: Kernel, scale: TensorLike) -> None:
        self.kernel, self.scale = kernel, scale
        self._value(place(scale))

    def __repr__(self) -> str:
        return f"{self.scale} * {self.kernel}"

    def _value(self, like: Any) -> Tensor:
        name = "the number that multiplies a kernel"
        scale = as_wide(name, self.scale, like)
        if scale.numel() != 1:
            raise ValueError(f"{name} must be a single one, got shape {tuple(scale.shape)}")
        check_non_negative(name, scale)
        return scale.reshape(())

    def _matrix(self, first: Tensor, second: Tensor) -> Tensor:
        return self._value(first) * self.kernel._matrix(first, second)

    def _parameters(self) -> list[TensorLike]:
        return [self.scale, *self.kernel._parameters()]

    def _structure(self) -> Any:
        return type(self), self.kernel._structure()

    def _builtin_parts(self) -> list[Matern] | None:
        return self.kernel._builtin_parts()

    def _markov_terms(self) -> list[Matern] | None:
        terms, like = self.kernel._markov_terms(), place(*self._parameters())
        scale = self._value(like)
        return terms and [Matern(t.nu, t.lengthscale, scale * t._values(like)[1]) for t in terms]

    def _spectrum(
        self, shape: tuple[int, ...], like: Tensor, generator: noise.Generator
    ) -> tuple[Tensor, Tensor]:
        frequencies, power = self.kernel._spectrum(shape, like, generator)
        return frequencies, self._value(like) * power

    def _frozen(self) -> Kernel:
        return Scaled(self.kernel._frozen(), self._value(place(self.scale)).detach().clone())


class _Foreign(Kernel):
    def __init__(self, function: KernelLike) -> None:
        self.function = function

    def __repr__(self) -> str:
        return repr(self.function)

    def _matrix(self, first: Tensor, second: Tensor) -> Tensor:
        shape = (len(first), len(second))
        if 0 in shape:
            return first.new_zeros(shape)
        matrix = call_foreign("kernel", self.function, first, second)
        if matrix.shape not in [shape, (*shape, 1)]:
            raise ValueError(
                f"kernel must return shape {shape} for points of shapes {tuple(first.shape)} and "
                f"{tuple(second.shape)}, got {tuple(matrix.shape)}"
            )
        return matrix.reshape(shape)


def as_kernel(kernel: KernelLike) -> Kernel:
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(
            f"kernel must be a kernel such as Matern(1.5) or a function of two sets of points, "
            f"got {kernel!r}"
        )
    return kernel if isinstance(kernel, Kernel) else _Foreign(kernel)
