"""The Box-Muller transform."""

import math

from torch import Tensor

from torchsamp._core.arguments.checks import broadcast_batch, check_probability
from torchsamp._core.arguments.parameters import TensorLike, as_parameters
from torchsamp._core.arguments.precision import no_autocast


def box_muller(u1: TensorLike, u2: TensorLike) -> tuple[Tensor, Tensor]:
    r"""Turn two independent uniforms into two independent standard normals.

    .. math:: (z_1, z_2) = \sqrt{-2 \log u_1} \, (\cos 2 \pi u_2, \, \sin 2 \pi u_2)

    This is the transform of `Box and Muller (1958) <https://doi.org/10.1214/aoms/1177706645>`__, "A
    note on the generation of random normal deviates". It draws nothing itself, so it suits
    quasi-random points, and it is differentiable.

    Args:
        u1: Sets the radius; from 0 to 1. ``torch.rand`` and Sobol points cover [0, 1), so 0 is
            read as 1, which keeps them uniform and the result finite.
        u2: Sets the angle; from 0 to 1. It broadcasts with ``u1``.

    Example:
        >>> ts.distributions.box_muller(0.5, 0.125)
        (tensor(0.8326), tensor(0.8326))
    """
    (first, second), placement = as_parameters(u1=u1, u2=u2)
    broadcast_batch(u1=first.shape, u2=second.shape)
    check_probability("u1", first)
    check_probability("u2", second)
    with no_autocast(placement.device):
        radius = (-2 * first.where(first > 0, 1).log()).sqrt()
        angle = 2 * math.pi * second
        z1, z2 = radius * angle.cos(), radius * angle.sin()
    return z1.to(placement.dtype), z2.to(placement.dtype)
