"""The blocked Gibbs sampler of the Dirichlet-process Gaussian mixture."""

import warnings

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma
from tqdm import tqdm

from torchsamp._core import checks
from torchsamp._core.chunks import chunk_limit
from torchsamp._core.noise import Generator
from torchsamp._core.parameters import Placement, TensorLike, as_tensor, place
from torchsamp._core.precision import cast_finite, no_autocast
from torchsamp.matrices import NormalInverseWishart
from torchsamp.processes._mixture._posterior import MixturePosterior
from torchsamp.processes._mixture._sweep import Model, draw_labels, draw_state, spread_labels

_GROUP_ELEMENTS = 1 << 21
_TOLERATED_ERROR = 0.01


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
) -> MixturePosterior:
    """Markov chains on the posterior of a Dirichlet-process mixture of multivariate normals.

    The model is ``G ~ DP(concentration, base)``, ``(m_i, C_i) ~ G`` and ``x_i ~ N(m_i, C_i)``.
    Each sweep draws G given the partition of the points, and then all their labels given G: the
    blocked Gibbs sampler of Ishwaran and James (2001), with G in the conditional form of
    Pitman (1996). It warns if the mean ``truncation_error`` of the result exceeds 0.01.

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
            default each chain starts from its own ``truncation // 2`` random cells.
        progress: Whether to show a progress bar.
        generator: The source of randomness; torch's global one if ``None``.

    Example:
        >>> data = torch.cat([torch.randn(30, 2) - 9, torch.randn(20, 2) + 9])
        >>> base = ts.matrices.NormalInverseWishart([0.0, 0.0], 0.01, 10.0, 10 * torch.eye(2))
        >>> posterior = ts.processes.dirichlet_mixture_posterior(data, 0.1, base, 50, warmup=100)
        >>> posterior.partition().bincount()
        tensor([30, 20])
    """
    num_draws = checks.check_int("num_draws", num_draws)
    num_chains = checks.check_int("num_chains", num_chains)
    warmup, thin = checks.check_int("warmup", warmup), checks.check_int("thin", thin, 1)
    truncation = checks.check_int("truncation", truncation, 2)
    points, base, placement = _data_and_base(data, base)
    start, prior = _concentration(concentration, placement)
    model = Model(points, base, prior, truncation)
    result = _allocate(model, num_chains, num_draws, placement.dtype)
    # A sweep holds an indicator for each chain, component and point, so chains run in groups.
    per_chain = truncation * (len(points) + points.shape[-1] ** 2)
    group = max(1, chunk_limit(points.device, _GROUP_ELEMENTS) // per_chain)
    firsts, sweeps = range(0, num_chains, group), warmup + num_draws * thin
    if initial_labels is not None:
        initial_labels = _initial_labels(initial_labels, model, num_chains)

    bar = tqdm(total=len(firsts) * sweeps, unit="sweep", disable=not progress)
    with bar, no_autocast(points.device):
        for first in firsts:
            chains, count = slice(first, first + group), min(group, num_chains - first)
            if initial_labels is None:
                labels = spread_labels(model, count, generator)
            else:
                labels = initial_labels[chains]
            current = start.expand(count)
            for sweep in range(1, sweeps + 1):
                state = draw_state(model, labels, current, generator)
                labels, error = draw_labels(points, state, generator)
                current = state.concentration
                if sweep > warmup and (sweep - warmup) % thin == 0:
                    draw = (sweep - warmup) // thin - 1
                    _store(result, chains, draw, truncation_error=error, **state._asdict())
                bar.update()
    if (error := result.truncation_error.mean()) > _TOLERATED_ERROR:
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
    """Both checked, and in one working dtype."""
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
    """Its first value, and the shape and rate of its prior if it has one."""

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


def _allocate(model: Model, chains: int, draws: int, dtype: torch.dtype) -> MixturePosterior:
    def empty(*shape: int, dtype: torch.dtype = dtype) -> Tensor:
        return model.data.new_empty(chains, draws, *shape, dtype=dtype)

    (points, size), components = model.data.shape, model.truncation
    return MixturePosterior(
        labels=empty(points, dtype=torch.int64),
        concentration=empty(),
        weights=empty(components),
        means=empty(components, size),
        scale_trils=empty(components, size, size),
        truncation_error=empty(),
    )


def _store(result: MixturePosterior, chains: slice, draw: int, **values: Tensor) -> None:
    for name, value in values.items():
        kept = getattr(result, name)
        kept[chains, draw] = value if value.dtype == kept.dtype else cast_finite(value, kept.dtype)
