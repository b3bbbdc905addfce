"""Turns what a user's proposal or conditional returns into new values."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchsamp._core.laws.foreign import draw_from
from torchsamp._core.random.noise import Generator


def by_name(source: str, offer: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """``offer`` as a dict over ``names``; for one name it need not be a dict."""
    if not isinstance(offer, Mapping) and len(names) == 1:
        return {names[0]: offer}
    if not isinstance(offer, Mapping) or offer.keys() != set(names):
        found = list(offer) if isinstance(offer, Mapping) else type(offer).__name__
        raise ValueError(f"{source} must give a dict with the keys {list(names)}, got {found}")
    return dict(offer)


def new_value(source: str, offer: Any, current: Tensor, generator: Generator) -> Tensor:
    """A tensor like ``current``: ``offer`` itself, or a draw from it for every chain."""
    if isinstance(offer, Distribution):
        shape = offer.batch_shape + offer.event_shape
        missing = current.shape[: max(current.dim() - len(shape), 0)]
        offer = draw_from(offer, missing, generator)
    if not isinstance(offer, Tensor):
        raise TypeError(
            f"{source} must give a distribution or a tensor, got {type(offer).__name__}"
        )
    if offer.shape != current.shape:
        raise ValueError(
            f"{source} must give values of shape {tuple(current.shape)}, got {tuple(offer.shape)}"
        )
    value = offer.detach().to(current.dtype)
    if offer.dtype != value.dtype and not value.is_floating_point() and (value != offer).any():
        raise TypeError(
            f"{source} must give values that {current.dtype}, the dtype of initial, can hold, "
            f"got {offer[value != offer][0].item()}"
        )
    return value
