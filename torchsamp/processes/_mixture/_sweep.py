"""The conditional draws of one blocked Gibbs sweep. Every tensor has the chains first."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import clamp_inside
from torchsamp._core.random.chunks import chunk_limit
from torchsamp._core.random.discrete import categorical
from torchsamp._core.random.gamma import log_gamma
from torchsamp._core.random.noise import Generator, uniform
from torchsamp.matrices import NormalInverseWishart


class State(NamedTuple):
    """One joint draw of everything unknown."""

    labels: Tensor
    concentration: Tensor
    weights: Tensor
    means: Tensor
    scale_trils: Tensor


class Model(NamedTuple):
    """What stays fixed; ``prior`` is the shape and rate of the concentration's gamma law."""

    data: Tensor
    base: NormalInverseWishart
    prior: tuple[Tensor, Tensor] | None
    truncation: int


def voronoi_labels(model: Model, num_chains: int, generator: Generator) -> Tensor:
    """Label each point by the nearest of a few randomly chosen points.

    Starting with too many clusters is safer, since the chain merges them more easily than it splits
    them.
    """
    data = model.data
    scaled = data - data.mean(0)
    scaled = scaled / clamp_inside(scaled.abs().amax(0))
    count = min(len(data), model.truncation // 2)
    labels = data.new_zeros(num_chains, len(data), dtype=torch.int64)
    nearest = data.new_full(labels.shape, math.inf)
    centres = scaled[uniform(labels.shape, data, generator).topk(count).indices]
    for label, centre in enumerate(centres.unbind(1)):
        distance = (scaled - centre[:, None]).square_().sum(-1)
        labels.masked_fill_(distance < nearest, label)
        nearest = torch.minimum(nearest, distance)
    return labels


def draw_state(model: Model, labels: Tensor, concentration: Tensor, generator: Generator) -> State:
    """Draw the concentration, and then the mixing measure, given the partition alone.

    The usual blocked sampler is slow because it must also mix over the order of the sticks.
    Renumbering the clusters by size removes that need.
    """
    slots = torch.arange(model.truncation, device=labels.device)
    sizes = labels.new_zeros(len(labels), len(slots))
    sizes.scatter_add_(1, labels, torch.ones_like(labels))
    sizes, order = sizes.sort(descending=True, stable=True)
    labels, sizes = order.argsort().gather(1, labels), sizes.to(concentration.dtype)
    if model.prior is not None:
        concentration = _draw_concentration(model.prior, concentration, sizes, generator)
    weights = _draw_weights(sizes, concentration, generator)
    clusters = model.base.posterior(model.data, labels[:, None] == slots[:, None])
    return State(labels, concentration, weights, *clusters.sample_tril(generator=generator))


def draw_labels(data: Tensor, state: State, generator: Generator) -> tuple[Tensor, Tensor]:
    """New labels, and the chance that any point would join the last component."""
    labels = torch.empty_like(state.labels)
    log_none_in_last = torch.zeros_like(state.concentration)
    step = max(64, chunk_limit(data.device) // max(1, state.means.numel()))
    for points, part in zip(data.split(step), labels.split(step, 1), strict=True):
        chances = log_joint(points, state.weights, state.means, state.scale_trils).softmax(-2)
        part.copy_(categorical(chances.mT, (), generator))
        log_none_in_last += chances[:, -1].neg().log1p_().sum(-1)
    return labels, -log_none_in_last.expm1()


def log_joint(points: Tensor, weights: Tensor, means: Tensor, scale_trils: Tensor) -> Tensor:
    """log(weight times density) of (n, d) points in each component, of shape (..., k, n)."""
    offsets = points.T - means[..., None]
    whitened = torch.linalg.solve_triangular(scale_trils, offsets, upper=False)
    log_scale = scale_trils.diagonal(0, -2, -1).log().sum(-1)
    log_peak = weights.log() - log_scale - points.shape[-1] * math.log(2 * math.pi) / 2
    logs = torch.add(log_peak[..., None], whitened.square().sum(-2), alpha=-0.5)
    # A vague base can draw a component so wide that it overflows. Treat its density as 0.
    return logs.nan_to_num(-math.inf, neginf=-math.inf)


def _draw_concentration(
    prior: tuple[Tensor, Tensor], concentration: Tensor, sizes: Tensor, generator: Generator
) -> Tensor:
    """A gamma draw given an auxiliary Beta(concentration, n) draw (Escobar and West 1995)."""
    shape, rate = prior
    log_auxiliary, _ = _log_beta(concentration, sizes.sum(-1), generator)
    logs = log_gamma(shape + (sizes > 0).sum(-1), concentration.shape, generator)
    return clamp_inside(logs.exp() / (rate - log_auxiliary))


def _draw_weights(sizes: Tensor, concentration: Tensor, generator: Generator) -> Tensor:
    """The components' weights, by stick-breaking.

    The clusters and the unassigned mass are Dirichlet(sizes, concentration). That mass is then
    split among the empty components as in the prior.
    """
    later = sizes.flip(-1).cumsum(-1).flip(-1)[:, 1:] + concentration[:, None]
    log_taken, log_left = _log_beta(sizes[:, :-1].clamp(min=1), later, generator)
    pad = torch.nn.functional.pad
    return (pad(log_taken, (0, 1)) + pad(log_left.cumsum(-1), (1, 0))).exp()


def _log_beta(first: Tensor, second: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """log V and log(1 - V) for V ~ Beta(first, second)."""
    both = torch.stack([first, second])
    log_share, log_complement = log_gamma(both, both.shape, generator).log_softmax(0)
    return log_share, log_complement
