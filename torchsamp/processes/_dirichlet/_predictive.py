"""Values for the tables of a Chinese restaurant: predictive draws and mixture data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsamp._core.arguments.checks import Shape, broadcast_batch, check_int, check_shape
from torchsamp._core.arguments.parameters import Device, TensorLike, place
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.laws.foreign import draw_from, tensors_of
from torchsamp._core.random.noise import Generator
from torchsamp.processes._dirichlet._restaurant import chinese_restaurant
from torchsamp.processes._paths._sequences import check_law, draw_sequences, map_parts, pick


class MixtureData(NamedTuple):
    """Points from a Dirichlet-process mixture, along an axis that follows the batch.

    Attributes:
        data: The points.
        labels: Each point's int64 cluster, numbered from 0 in order of appearance.
        parameters: The draw from the base law that each point's cluster shares.
    """

    data: Tensor
    labels: Tensor
    parameters: Any


def draw_per_table(base: Any, labels: Tensor, sample_dims: int, generator: Generator) -> Any:
    """One draw of ``base`` for each table, repeated for each of its customers."""
    num_tables = int(labels.max()) + 1 if labels.numel() else 0
    shape, batch = labels.shape[:sample_dims], labels.shape[sample_dims:-1]
    atoms = draw_sequences(base, shape, batch, num_tables, generator)
    return map_parts(lambda part: pick(part.to(labels.device), labels), atoms)


@torch.no_grad()
def dirichlet_process_mixture(
    num_points: int,
    concentration: TensorLike,
    base: Any,
    likelihood: Callable[[Any], Distribution],
    sample_shape: Shape = (),
    *,
    discount: TensorLike = 0.0,
    progress: bool = False,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> MixtureData:
    r"""Data sets from a Dirichlet-process mixture.

    .. math::

        G \sim \operatorname{DP}(\text{concentration}, \text{base}), \qquad
        t_i \sim G, \qquad x_i \sim \text{likelihood}(t_i)

    This is the model of `Antoniak (1974) <https://doi.org/10.1214/aos/1176342871>`__, "Mixtures of
    Dirichlet processes with applications to Bayesian nonparametric problems". The clusters come
    from `chinese_restaurant`, so G is never truncated.

    Args:
        num_points: The size n of one data set.
        concentration: As in `chinese_restaurant`; it broadcasts with the base's batch.
        base: The law of a cluster's parameters: any torch distribution, or a law whose draws are
            named tuples of tensors, such as `torchsamp.matrices.NormalInverseWishart`.
        likelihood: Maps all points' parameters to a distribution whose batch shape starts with
            ``sample_shape + batch_shape + (n,)``.
        sample_shape: How many data sets to draw for each member of the batch.
        discount: Above 0, it makes the mixture a Pitman-Yor one.
        progress: Whether to show a progress bar.
        generator: The source of randomness, also for laws that take none.
        dtype: Of floating-point data; the likelihood's if ``None``.
        device: Of the result; the arguments' if ``None``.

    Example:
        >>> from torch.distributions import Normal
        >>> mixture = ts.processes.dirichlet_process_mixture(
        ...     100, 2.0, Normal(0.0, 10.0), lambda mean: Normal(mean, 0.5), (3,)
        ... )
        >>> mixture.data.shape
        torch.Size([3, 100])
    """
    check_law("base", base)
    if not callable(likelihood):
        raise TypeError(f"likelihood must be a function of parameters, got {likelihood!r:.80}")
    size, shape = check_int("num_points", num_points), check_shape(sample_shape)
    placement = place(concentration, discount, *tensors_of(base), dtype=dtype, device=device)
    a, d = placement.tensor("concentration", concentration), placement.tensor("discount", discount)
    batch = broadcast_batch(concentration=a.shape, discount=d.shape, base=base.batch_shape)
    with no_autocast(placement.device):
        labels = chinese_restaurant(
            size, a.expand(batch), d, shape, progress=progress, generator=generator
        )
        parameters = draw_per_table(base, labels, len(shape), generator)
        law = likelihood(parameters)
        check_law("the result of likelihood", law)
        if law.batch_shape[: labels.dim()] != labels.shape:
            raise ValueError(
                f"likelihood must return a law whose batch shape starts with "
                f"{tuple(labels.shape)}, got {tuple(law.batch_shape)}"
            )
        data = draw_from(law, (), generator)
    return MixtureData(
        data.to(dtype=dtype) if data.is_floating_point() else data, labels, parameters
    )
