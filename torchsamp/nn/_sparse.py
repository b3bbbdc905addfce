"""What training with sparse gradients needs and torch lacks."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torchsamp._core.numerics.sparse_rows import coalesced_gradients
from torchsamp._core.ranks.clipping import clipping_factor, scale_


def split_parameters(model: nn.Module) -> tuple[list[nn.Parameter], list[nn.Parameter]]:
    """Split the trainable parameters into those with dense and those with sparse gradients.

    ``SparseAdam`` takes only the second kind and ``Adam`` only the first, while
    `torchsamp.optim.LazyAdamW` needs no split. Sparse ones are the parameters of sampled losses,
    ``nn.Embedding`` and ``nn.EmbeddingBag`` made with ``sparse=True``. One that is tied to any
    other module counts as dense, since the sum of a sparse and a dense gradient is dense.

    Returns:
        The lists ``(dense, sparse)``, each in the order of ``model.parameters()``.

    Example:
        >>> head = ts.nn.SampledSoftmaxLoss(8, 1000, 16, sparse=True)
        >>> dense, sparse = ts.nn.split_parameters(nn.ModuleList([nn.Linear(4, 8), head]))
        >>> optimizers = torch.optim.Adam(dense), torch.optim.SparseAdam(sparse)
        >>> [tuple(parameter.shape) for parameter in sparse]
        [(1000, 8), (1000,)]
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    used_densely: set[nn.Parameter] = set()
    for module in model.modules():  # the sampled losses are instances of EmbeddingBag
        if not (isinstance(module, (nn.Embedding, nn.EmbeddingBag)) and module.sparse):
            used_densely.update(module.parameters(recurse=False))
    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return (
        [parameter for parameter in trainable if parameter in used_densely],
        [parameter for parameter in trainable if parameter not in used_densely],
    )


@torch.no_grad()
def clip_grad_norm_(
    parameters: Tensor | Iterable[Tensor],
    max_norm: float,
    norm_type: float = 2.0,
    error_if_nonfinite: bool = False,
) -> Tensor:
    """``torch.nn.utils.clip_grad_norm_`` for any mix of dense and sparse gradients.

    Sparse gradients are coalesced first, because the entries of a repeated row add up before they
    are squared. Returns the total norm before clipping.

    Example:
        >>> table = nn.Embedding(10, 1, sparse=True)
        >>> table(torch.tensor([2, 2, 2])).sum().backward()
        >>> ts.nn.clip_grad_norm_(table.parameters(), max_norm=1.0)
        tensor(3.)
    """
    if not max_norm >= 0:
        raise ValueError(f"max_norm must be at least 0, got {max_norm}")
    chosen = [parameters] if isinstance(parameters, Tensor) else parameters
    gradients = [values for _, values in coalesced_gradients(chosen) if values.numel()]
    total = nn.utils.get_total_norm(gradients, norm_type, error_if_nonfinite)
    scale_(gradients, clipping_factor(total, max_norm))
    return total
