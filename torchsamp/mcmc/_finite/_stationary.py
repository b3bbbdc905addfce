"""Stationary distributions by state reduction (Grassmann, Taksar and Heyman 1985).

States are removed one by one, and paths through them become direct transitions. Nothing is
subtracted and the diagonal is never read, so each probability has a small relative error however
nearly reducible the chain. A linear solve or an eigenvector loses every digit there.
"""

import torch
from torch import Tensor


def log_stationary(matrix: Tensor, root: Tensor) -> Tensor:
    """Log probabilities, for chains in which every state leads to the state ``root``."""
    size = matrix.shape[-1]
    states = torch.arange(size, device=matrix.device)
    order = (states + root[..., None]) % size  # the root comes first, and is never removed
    rates = matrix.detach().take_along_dim(order[..., None], -2)
    rates = rates.take_along_dim(order[..., None, :], -1)
    inflows = _reduce(rates.clone())
    if inflows is None:
        inflows = _reduce_logs(rates.log_())
    logs = rates.new_zeros(rates.shape[:-1])
    for state in range(1, size):
        logs[..., state] = (logs[..., :state] + inflows[..., :state, state]).logsumexp(-1)
    return torch.empty_like(logs).scatter_(-1, order, logs.log_softmax(-1))


def with_gradient(probs: Tensor, matrix: Tensor) -> Tensor:
    """``probs``, differentiable in ``matrix`` through the equation that it solves."""
    moves = matrix - matrix.diagonal(0, -2, -1).diag_embed()
    rates = moves - moves.sum(-1).diag_embed()
    scale = rates.detach().abs().amax((-2, -1), keepdim=True).clamp(min=torch.finfo().tiny)
    # The correction is 0 and only carries the gradient. Its formula is exact for a change of any
    # size, so higher derivatives are right too.
    system = scale * probs[..., None, :] - rates
    change = probs[..., None, :] @ (rates - rates.detach())
    correction = torch.linalg.solve_ex(system, change, left=False).result[..., 0, :]
    return probs + correction.nan_to_num()  # a singular system must not spoil the value


def _reduce(rates: Tensor) -> Tensor | None:
    """Above the diagonal, the log of each inflow over its state's outflow; None on underflow."""
    safe = torch.finfo(rates.dtype).tiny ** 0.5
    log_outflows = rates.new_zeros(rates.shape[:-1])
    for state in range(rates.shape[-1] - 1, 0, -1):
        exits = rates[..., state, None, :state]
        outflow = exits.sum(-1, keepdim=True)
        rates[..., :state, :state].addcmul_(rates[..., :state, state, None], exits / outflow)
        log_outflows[..., state] = outflow[..., 0, 0].log()
    # `rates` still holds every factor that was multiplied. If none is tiny, nothing underflowed.
    rates.diagonal(0, -2, -1).zero_()
    if not ((rates == 0) | (rates >= safe)).all():
        return None
    return rates.log_().sub_(log_outflows[..., None, :])


def _reduce_logs(logs: Tensor) -> Tensor:
    """`_reduce` from log rates: slower, but nothing underflows."""
    for state in range(logs.shape[-1] - 1, 0, -1):
        exits, rest = logs[..., state, None, :state], logs[..., :state, :state]
        inflows = logs[..., :state, state, None].sub_(exits.logsumexp(-1, keepdim=True))
        torch.logaddexp(rest, inflows + exits, out=rest)
    return logs
