"""Weights that ``torch.nn.utils`` computes from other parameters, as ``weight_norm`` does."""

from torch import nn

_BY_HOOK = "torch.nn.utils.weight_norm", "torch.nn.utils.prune"


def recompute(module: nn.Module) -> None:
    """The older tools set the weight in a hook of ``forward``, so other methods see a stale one."""
    for hook in module._forward_pre_hooks.values():
        if type(hook).__module__ in _BY_HOOK:
            hook(module, ())


def needs_dense_gradient(module: nn.Module) -> bool:
    """Whether one of torch's normalisations computes the weight. Their backward is dense only."""
    steps = [
        *module._forward_pre_hooks.values(),
        *getattr(module, "parametrizations", nn.Module()).modules(),
    ]
    return any(
        type(step).__module__.removeprefix("torch.nn.utils.")
        in ("weight_norm", "spectral_norm", "parametrizations")
        for step in steps
    )
