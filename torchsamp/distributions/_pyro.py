"""The optional adapter that makes a distribution a Pyro sample site."""

import functools
from typing import Any, Self

from torch import Tensor
from torch.distributions import Distribution, kl_divergence, register_kl
from torch.distributions.constraints import Constraint

from torchsamp._core.arguments.checks import Shape, check_shape


def to_pyro(distribution: Distribution) -> Any:
    """Wrap a distribution for ``pyro.sample``. Needs the ``pyro-ppl`` package.

    Pyro calls a site to draw from it, and a plate expands only instances of Pyro's own classes.
    Draws, densities, gradients, moments and KL formulas stay those of ``distribution``. The draws
    come from the global stream, which ``pyro.set_rng_seed`` seeds.

    Args:
        distribution: Any ``torch.distributions.Distribution``. One of Pyro's is returned as it is.

    Returns:
        A ``pyro.distributions.TorchDistribution`` whose ``base_dist`` is ``distribution``.

    Example:
        >>> import pyro
        >>> law = ts.distributions.VonMisesFisher([0.0, 1.0], 5.0)
        >>> with pyro.plate("birds", 3):
        ...     headings = pyro.sample("heading", ts.distributions.to_pyro(law))
        >>> headings.shape
        torch.Size([3, 2])
    """
    if not isinstance(distribution, Distribution):
        raise TypeError(
            "distribution must be an instance of torch.distributions.Distribution, "
            f"got {distribution!r}"
        )
    try:
        from pyro.distributions.torch_distribution import TorchDistributionMixin
    except ModuleNotFoundError as error:
        raise ImportError(f"to_pyro needs Pyro (pip install pyro-ppl): {error}") from error
    if isinstance(distribution, TorchDistributionMixin):
        return distribution
    return _site_class()(distribution)


class _Wrapper(Distribution):
    """The half of the adapter that needs no Pyro: it forwards every call to ``base_dist``."""

    arg_constraints: dict[str, Constraint] = {}  # noqa: RUF012

    def __init__(self, base_dist: Distribution) -> None:
        self.base_dist = base_dist
        # Plain attributes, because Pyro's `has_rsample_` assigns to `has_rsample`.
        self.has_rsample = base_dist.has_rsample
        self.has_enumerate_support = base_dist.has_enumerate_support
        super().__init__(base_dist.batch_shape, base_dist.event_shape, validate_args=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return to_pyro, (self.base_dist,), vars(self)  # pickle cannot import a class made on demand

    def __repr__(self) -> str:
        return f"to_pyro({self.base_dist!r})"

    def expand(self, batch_shape: Shape, _instance: Any = None) -> Self:
        new = type(self)(self.base_dist.expand(check_shape(batch_shape, "batch_shape")))
        new.has_rsample = self.has_rsample
        return new

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return self.base_dist.sample(check_shape(sample_shape))

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        return self.base_dist.rsample(check_shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.base_dist.log_prob(value)

    def cdf(self, value: Tensor) -> Tensor:
        return self.base_dist.cdf(value)

    def icdf(self, value: Tensor) -> Tensor:
        return self.base_dist.icdf(value)

    def entropy(self) -> Tensor:
        return self.base_dist.entropy()

    def enumerate_support(self, expand: bool = True) -> Tensor:
        return self.base_dist.enumerate_support(expand)

    @property
    def support(self) -> Constraint | None:
        return self.base_dist.support

    @property
    def mean(self) -> Tensor:
        return self.base_dist.mean

    @property
    def variance(self) -> Tensor:
        return self.base_dist.variance

    @property
    def mode(self) -> Tensor:
        return self.base_dist.mode


@functools.cache
def _site_class() -> type[_Wrapper]:
    from pyro.distributions import Delta, TorchDistribution

    class PyroSite(_Wrapper, TorchDistribution):
        """A distribution with Pyro's ``__call__``, ``to_event``, ``mask`` and ``score_parts``."""

    register_kl(PyroSite, Distribution)(_unwrapped_divergence)
    register_kl(Distribution, PyroSite)(_unwrapped_divergence)
    register_kl(PyroSite, PyroSite)(_unwrapped_divergence)  # torch would warn of a tie
    # Pyro's convention for a point mass, which it applies only to its own classes.
    register_kl(Delta, PyroSite)(lambda p, q: -q.log_prob(p.v))
    return PyroSite


def _unwrapped_divergence(p: Distribution, q: Distribution) -> Tensor:
    return kl_divergence(*(law.base_dist if isinstance(law, _Wrapper) else law for law in (p, q)))
