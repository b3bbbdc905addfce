"""Student's t tails from a table kept on the accelerator, so that calls need not synchronise."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import as_float64
from torchsamp.special import _log_f, _tables, _tails
from torchsamp.special._log_odds import probability

_UNDERFLOW = 750.0  # log odds beyond which a tail is 0 in float64


class TailTable(NamedTuple):
    """`_tables`' polynomials for the log odds of log(T^2), for each of a few ``df``."""

    df: Tensor
    coefficients: Tensor  # (terms, pieces of all df)
    first: Tensor  # the first piece of each df

    @classmethod
    def of(cls, df: Tensor) -> Self | None:
        """Reads ``df``. Returns None if it has too many entries, or if a piece fits badly."""
        if not 0 < df.numel() <= _tables.MAX_TABLES:
            return None
        tables = []
        for each in df.flatten().tolist():
            if not each >= 1e-60:
                return None
            shapes = 0.5, min(each / 2, _log_f.INFINITE_SHAPE)
            table = _tables.fit(_tails.log_odds, *shapes, df.dtype == torch.float64)[1][:, 1:-1]
            is_far = (table[0] > _UNDERFLOW).cummax(0).values
            if table[0, ~is_far].isnan().any():
                return None
            tables.append(table.where(~is_far, 0))
            tables[-1][0, is_far] = _tails.MAX_LOG_ODDS
        first = _tables.PIECES * torch.arange(df.numel(), device=df.device).view(df.shape)
        return cls(as_float64(df.detach()), torch.cat(tables, 1).to(df.device), first)

    def tail(self, x: Tensor) -> Tensor:
        """P(T > |x|), with a gradient in ``x``."""
        v = 2 * x.double().abs().clamp(min=1e-100).log()
        inside = v.clamp(-_tables.REACH, _tables.REACH)
        position = (inside / _tables.REACH + 1) * (_tables.PIECES / 2)
        piece = position.detach().nan_to_num().long().clamp_(max=_tables.PIECES - 1)
        offset, index = position - piece, piece + self.first
        odds = self.coefficients[-1].take(index)
        for coefficient in self.coefficients.unbind()[-2::-1]:
            odds = coefficient.take(index).addcmul(odds, offset)
        # Beyond the table the CDF is linear near 0, and the tail is a pure power.
        beyond = (v - inside) / 2
        tail = probability(-odds - beyond.clamp(max=0)) * (-self.df * beyond.clamp(min=0)).exp()
        return (tail / 2).to(x.dtype)
