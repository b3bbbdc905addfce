"""Weights that ``torch.nn.utils`` computes from other parameters, as ``weight_norm`` does."""

from torch import nn

_BY_HOOK = "torch.nn.utils.weight_norm", "torch.nn.utils.prune"
_DENSE_ONLY = [
    f"torch.nn.utils.{name}" for name in ("weight_norm", "spectral_norm", "parametrizations")
]


def recompute(module: nn.Module) -> None:
    """Refresh a weight that a pre-hook of ``forward`` sets, which other methods would see stale."""
    for hook in module._forward_pre_hooks.values():
        if type(hook).__module__ in _BY_HOOK:
            hook(module, ())


def needs_dense_gradient(module: nn.Module) -> bool:
    """Whether one of torch's normalisations computes the weight. Their backward is dense only."""
    steps = [*module._forward_pre_hooks.values(), *module.modules()]
    return any(type(step).__module__ in _DENSE_ONLY for step in steps)
