"""The blocked Gibbs sampler of the Dirichlet-process Gaussian mixture."""

import warnings

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma

from torchsamp import mcmc
from torchsamp._core.arguments import checks
from torchsamp._core.arguments.parameters import Placement, TensorLike, as_tensor, place
from torchsamp._core.arguments.precision import cast_finite
from torchsamp._core.random.noise import Generator
from torchsamp.matrices import NormalInverseWishart
from torchsamp.processes._mixture._kernel import BlockedGibbs
from torchsamp.processes._mixture._posterior import MixturePosterior
from torchsamp.processes._mixture._sweep import Model, voronoi_labels

_MAX_TRUNCATION_ERROR = 0.01


@torch.no_grad()
def dirichlet_mixture_posterior(
    data: TensorLike,
    concentration: TensorLike | Gamma,
    base: NormalInverseWishart,
    num_draws: int,
    *,
    num_chains: int = 4,
    warmup: int = 1000,
    thin: int = 1,
    truncation: int = 32,
    initial_labels: TensorLike | None = None,
    progress: bool = False,
    generator: Generator = None,
    max_bytes: float = 2**34,
) -> MixturePosterior:
    r"""Markov chains on the posterior of a Dirichlet-process mixture of multivariate normals.

    .. math::

        G \sim \operatorname{DP}(\text{concentration}, \text{base}), \qquad
        (m_i, C_i) \sim G, \qquad x_i \sim N(m_i, C_i)

    Each sweep draws G given the partition of the points, and then all their labels given G. This is
    the blocked Gibbs sampler of
    `Ishwaran and James (2001) <https://doi.org/10.1198/016214501750332758>`__, with G in the
    conditional form of `Pitman (1996) <https://doi.org/10.1214/lnms/1215453576>`__. It warns if the
    mean ``truncation_error`` of the result exceeds 0.01. Ctrl-C ends the run early and returns the
    draws so far.

    Args:
        data: The observations x, of shape (n, d).
        concentration: A positive number, or a ``Gamma`` distribution as its prior.
        base: The prior of a cluster's mean and covariance, without a batch.
        num_draws: How many draws each chain keeps.
        num_chains: How many independent chains run as one batch.
        warmup: How many sweeps to discard first.
        thin: How many sweeps to make for each kept draw.
        truncation: How many atoms of G are drawn; the last takes all the remaining mass.
        initial_labels: Integers below ``truncation``, of shape (n,) or (num_chains, n). By
            default each chain picks ``truncation // 2`` points at random, and labels every point
            by the nearest of them.
        progress: Whether to show a progress bar.
        generator: The source of randomness; torch's global one if ``None``.
        max_bytes: Refuse a run whose draws, or whose tables for one sweep, would be larger.

    Example:
        >>> data = torch.cat([torch.randn(30, 2) - 9, torch.randn(20, 2) + 9])
        >>> base = ts.matrices.NormalInverseWishart([0.0, 0.0], 0.01, 10.0, 10 * torch.eye(2))
        >>> posterior = ts.processes.dirichlet_mixture_posterior(data, 0.1, base, 50, warmup=100)
        >>> posterior.partition().bincount()
        tensor([30, 20])
    """
    num_chains = checks.check_int("num_chains", num_chains, 1)
    truncation = checks.check_int("truncation", truncation, 2)
    points, base, placement = _data_and_base(data, base)
    start, prior = _concentration(concentration, placement)
    size, dim = points.shape
    per_chain = 8 * size + truncation * (size + dim**2 * points.element_size())
    checks.check_cost("bytes or more for one sweep", num_chains * per_chain, "max_bytes", max_bytes)
    model = Model(points, base, prior, truncation)
    if initial_labels is None:
        labels = voronoi_labels(model, num_chains, generator)
    else:
        labels = _initial_labels(initial_labels, model, num_chains)
    run = mcmc.sample(
        BlockedGibbs(model),
        {"labels": labels, "concentration": start.expand(num_chains)},
        num_draws,
        warmup=warmup,
        thin=thin,
        progress=progress,
        generator=generator,
        keep=lambda state: {name: _cast(x, placement.dtype) for name, x in state.draw.items()},
        max_bytes=max_bytes,
    )
    result = MixturePosterior(**run.draws, interrupted=run.interrupted)
    if (error := result.truncation_error.mean()) > _MAX_TRUNCATION_ERROR:
        warnings.warn(
            f"truncation={truncation} is too small: a sweep puts points in the last component "
            f"with probability {error:.2g}; raise truncation",
            RuntimeWarning,
            stacklevel=3,
        )
    return result


def _data_and_base(
    data: TensorLike, base: NormalInverseWishart
) -> tuple[Tensor, NormalInverseWishart, Placement]:
    """Check the data and the base, and convert both to one working dtype."""
    if not isinstance(base, NormalInverseWishart):
        raise TypeError(f"base must be a NormalInverseWishart, got {type(base).__name__}")
    if base.batch_shape:
        raise ValueError(f"base must have no batch, got batch shape {tuple(base.batch_shape)}")
    placement = place(data, base.mode.mean)
    points, size = placement.tensor("data", data), base.loc.shape[-1]
    if points.dim() != 2 or len(points) < 1 or points.shape[1] != size:
        raise ValueError(
            f"data must have shape (n, {size}) with n at least 1, got {tuple(points.shape)}"
        )
    checks.check_finite("data", points)
    parameters = (base.loc, base.mean_precision, base.df, base.scale_matrix)
    loc, precision, df, scale = (placement.tensor("base", value) for value in parameters)
    return points, NormalInverseWishart(loc, precision, df, scale, validate_args=True), placement


def _concentration(
    given: TensorLike | Gamma, placement: Placement
) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
    """The starting concentration, and the shape and rate of its prior if it has one."""

    def scalar(name: str, value: TensorLike) -> Tensor:
        number = placement.tensor(name, value)
        if number.numel() != 1:
            raise ValueError(f"{name} must be one number, got shape {tuple(number.shape)}")
        checks.check_positive(name, number)
        return number.reshape(())

    if isinstance(given, Gamma):
        shape = scalar("the shape of the concentration's prior", given.concentration)
        rate = scalar("the rate of the concentration's prior", given.rate)
        return shape / rate, (shape, rate)
    if isinstance(given, Distribution):
        raise TypeError(f"concentration must be a number or a Gamma, got {type(given).__name__}")
    return scalar("concentration", given), None


def _initial_labels(given: TensorLike, model: Model, num_chains: int) -> Tensor:
    labels, size = as_tensor("initial_labels", given, None, model.data.device), len(model.data)
    checks.check_tensor("initial_labels", labels, floating=False)
    if labels.shape not in ((size,), (num_chains, size)):
        raise ValueError(
            f"initial_labels must have shape ({size},) or ({num_chains}, {size}), "
            f"got {tuple(labels.shape)}"
        )
    labels, last = labels.long(), model.truncation - 1
    valid = (labels >= 0) & (labels <= last)
    checks.check_values("initial_labels", labels, valid, f"from 0 to truncation - 1 = {last}")
    return labels.expand(num_chains, size)


def _cast(values: Tensor, dtype: torch.dtype) -> Tensor:
    return cast_finite(values, dtype) if values.is_floating_point() else values
