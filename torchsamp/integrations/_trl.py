"""Answers TRL's ``model(..., fused_lm_head=True)``, which asks for results by token, not logits."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import no_autocast, working_dtype
from torchsamp._core.quirks.eager import eager
from torchsamp.integrations._deferred import IGNORED, DeferredLogits
from torchsamp.nn._all_classes._blocks import logit_blocks
from torchsamp.nn._stages._vectors import Table

FUSED = "fused_lm_head"
LABELS = "labels", "shift_labels", "num_items_in_batch"

_METRIC_ROWS = 32
_LOWEST = -60.0  # keeps exp clear of subnormal numbers, and -inf out of products


def is_sft(tags: Sequence[str]) -> bool:
    """Whether the tags that a TRL trainer gives its model are those of ``SFTTrainer``."""
    return "trl" in tags and "sft" in tags


def is_plain(kwargs: dict[str, Any]) -> bool:
    """Whether a call asks for no more than the labels' log-probabilities."""
    extras = "support_ids", "score_ids", "router_aux_loss_coef"
    return all(kwargs.get(name) is None for name in extras)


class SummedLogProbs(NamedTuple):
    """Stands in for each token's log-probability, of which only the sum can be sampled."""

    total: Tensor

    def __neg__(self) -> "SummedLogProbs":
        return SummedLogProbs(-self.total)

    def sum(self, *args: Any, **kwargs: Any) -> Tensor:
        return _refuse_tokens() if args or kwargs else self.total

    def __getattr__(self, name: str) -> Any:
        if callable(getattr(Tensor, name, None)) and not name.startswith("_"):
            return _refuse_tokens
        raise AttributeError(name)

    def __mul__(self, other: Any) -> NoReturn:
        _refuse_tokens()

    @classmethod
    def __torch_function__(cls, *args: Any, **kwargs: Any) -> NoReturn:
        _refuse_tokens()


def _refuse_tokens(*args: Any, **kwargs: Any) -> NoReturn:
    raise ValueError(
        "this trainer needs each token's exact log-probability, as loss_type='dft' does, and the "
        "sampled loss has only their sum; call unpatch_transformers(model) to train without it"
    )


class FusedOutput(NamedTuple):
    """The fields of TRL's ``FusedCausalLMOutput`` that ``SFTTrainer`` reads."""

    loss: Tensor
    log_probs: SummedLogProbs
    entropy: Tensor
    is_top1: Tensor
    label_mask: Tensor
    aux_loss: Tensor


@eager
def fused_output(
    output: Any,
    logits: DeferredLogits,
    labels: Tensor,
    shift_labels: Tensor | None,
    num_items: Any,
    is_training: bool,
) -> FusedOutput:
    """The loss, and the entropy and accuracy that TRL logs. Each token gets the metrics' means."""
    if shift_labels is None:
        logits, shift_labels = logits[:, :-1], labels[:, 1:]
    mask = (shift_labels != IGNORED).to(logits.device)
    # Only the labelled rows are scored, which is a small part of them in a chat.
    logits, target = logits[mask], shift_labels.to(mask.device)[mask]
    total = logits.loss(logits, target, reduction="sum")
    rows = torch.arange(len(target), device=mask.device)
    if is_training:
        rows = torch.randperm(len(target), device="cpu")[:_METRIC_ROWS].to(mask.device)
    entropy, accuracy = _mean_metrics(logits.hidden.detach()[rows], target[rows], logits.table())
    aux_loss = getattr(output, "aux_loss", None)
    mask = mask.to(total.device)
    return FusedOutput(
        loss=total / (max(len(target), 1) if num_items is None else num_items),
        log_probs=SummedLogProbs(-total),
        entropy=entropy * mask,
        is_top1=accuracy * mask,
        label_mask=mask,
        aux_loss=aux_loss if isinstance(aux_loss, Tensor) else total.new_zeros(()),
    )


@torch.no_grad()
def _mean_metrics(hidden: Tensor, target: Tensor, table: Table) -> tuple[Tensor, Tensor]:
    """The mean entropy of the rows' exact predictions, and how often the target is their top."""
    device = table.weight.device
    hidden, target = hidden.to(device, working_dtype(hidden.dtype)), target.to(device)
    if len(hidden) == 0:
        return hidden.new_zeros(()), hidden.new_zeros(())
    peak = hidden.new_full(target.shape, -math.inf)
    # The sums of e^x and of x e^x, for x = logit - peak.
    mass, moment, best = torch.zeros_like(peak), torch.zeros_like(peak), torch.zeros_like(target)
    with no_autocast(device):
        for classes, by_rows in logit_blocks(hidden, table, None):
            for rows, block in by_rows:
                top, place = block.max(1)
                best[rows] = (place + classes.start).where(top > peak[rows], best[rows])
                top = top.maximum(peak[rows])
                fall = (peak[rows] - top).clamp_(min=_LOWEST)
                powers = block.sub_(top[:, None]).clamp_(min=_LOWEST).exp()
                moment[rows] = fall.exp() * (moment[rows] + fall * mass[rows])
                moment[rows] += block.mul_(powers).sum(1)
                mass[rows], peak[rows] = fall.exp() * mass[rows] + powers.sum(1), top
    return (mass.log() - moment / mass).mean(), (best == target).to(peak.dtype).mean()
