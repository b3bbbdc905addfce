"""What truncation needs of a base law, in float64.

A point's place in the law is its log odds, log F / (1 - F), which keeps its digits in both tails.
Every method takes only points inside the support.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist
from torch.nn.functional import logsigmoid

from torchsamp._core.arguments.parameters import Placement, compact
from torchsamp._core.laws.law import Law
from torchsamp._core.quirks.eager import can_read
from torchsamp.distributions._beta import Beta
from torchsamp.distributions._component import unchecked
from torchsamp.distributions._gamma import Gamma
from torchsamp.distributions._student_t import StudentT
from torchsamp.distributions._supports import bounds, true_support
from torchsamp.special import _log_odds, _tables
from torchsamp.special._log_f import INFINITE_SHAPE
from torchsamp.special._tails import MAX_LOG_ODDS

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_FAR_SCORE = 19.0  # beyond it, work with the logarithm of the normal tail


class Base:
    """Any law, through its own ``cdf`` and ``icdf``, whose error is taken to be absolute."""

    names: tuple[str, ...] = ()  # of the parameters that are read
    limit = (
        "for its cdf to resolve; only normal, log-normal, gamma, beta and t bases are accurate "
        "far in a tail"
    )

    def __init__(self, law: Any, wide: Placement) -> None:
        # Its checks would refuse its own rounded quantiles.
        if getattr(law, "_validate_args", False) or not torch.compiler.is_compiling():
            law = copy.copy(unchecked(law))
            law._validate_args = False
        self._law, self._wide, self._least_mass = law, wide, 2e-10
        self.batch_dims = len(law.batch_shape)

    def ends(self) -> tuple[Any, Any]:
        """Those of the support."""
        return bounds(declared_support(self._law, self._wide), self._wide)

    def log_odds(self, x: Tensor) -> Tensor:
        level = self._law.cdf(self._promoting(x))
        if level.dtype != torch.float64:
            self._least_mass = 1e4 * torch.finfo(level.dtype).eps
        return level.double().clamp(1e-100, 1 - 2.0**-53).logit()

    def quantile(self, odds: Tensor) -> Tensor:
        # Many laws compute 2 p - 1, which would round a smaller p to an infinite quantile.
        levels = odds.sigmoid().clamp(2.0**-53, 1 - 2.0**-53)
        return self._law.icdf(self._promoting(levels)).double()

    def log_density(self, x: Tensor) -> Tensor:
        return self._law.log_prob(self._promoting(x)).double()

    def may_cancel(self, first: Tensor, last: Tensor, log_mass: Tensor) -> Tensor:
        """Where the mass between two log odds is better taken from the density, if that is flat."""
        return log_mass < math.log(max(1e-6, self._least_mass))

    def is_lost(self, first: Tensor, last: Tensor, log_mass: Tensor) -> Tensor:
        """Where that mass has too few digits to use."""
        return log_mass < math.log(self._least_mass)

    def _promoting(self, x: Tensor) -> Tensor:
        """A tensor without axes would take the dtype of the law's parameters."""
        return x if x.dim() else x.expand(self._law.batch_shape)


class _Family(Base):
    """A law whose log odds are computed here, from its parameters."""

    limit = f"for float64: its logarithm is below {-MAX_LOG_ODDS:g}"
    _ends = -math.inf, math.inf

    def __init__(self, law: Any, wide: Placement) -> None:
        law = law._current() if isinstance(law, Law) else law
        self.parameters = [wide.tensor(name, compact(getattr(law, name))) for name in self.names]
        self.batch_dims = len(law.batch_shape)

    def ends(self) -> tuple[Any, Any]:
        return self._ends

    def may_cancel(self, first: Tensor, last: Tensor, log_mass: Tensor) -> Tensor:
        return last - first < 1e-3

    def is_lost(self, first: Tensor, last: Tensor, log_mass: Tensor) -> Tensor:
        return log_mass < -0.99 * MAX_LOG_ODDS


class NormalBase(_Family):
    names = ("loc", "scale")

    def score(self, x: Tensor) -> Tensor:
        loc, scale = self.parameters
        return (x - loc) / scale

    def at_score(self, z: Tensor) -> Tensor:
        loc, scale = self.parameters
        return torch.addcmul(loc, scale, z)

    def log_odds(self, x: Tensor) -> Tensor:
        sign, size = _sign_and_size(self.score(x).clamp(-1e5, 1e5))
        log_tail = _log_normal_tail(-size)[0]
        return sign * ((-log_tail.exp()).log1p() - log_tail)

    def quantile(self, odds: Tensor) -> Tensor:
        is_upper = odds > 0
        log_tail = logsigmoid((-odds).where(is_upper, odds))
        is_far = log_tail < -(_FAR_SCORE**2) / 2
        z = torch.special.ndtri(log_tail.masked_fill(is_far, -1).exp())
        if not can_read(is_far) or is_far.any():
            z = _far_normal_quantile(log_tail.where(is_far, -(_FAR_SCORE**2))).where(is_far, z)
        return self.at_score((-z).where(is_upper, z))

    def log_density(self, x: Tensor) -> Tensor:
        return -self.score(x).square() / 2 - (self.parameters[1].log() + LOG_ROOT_TWO_PI)


class _LogNormalBase(NormalBase):
    _ends = 0.0, math.inf

    def score(self, x: Tensor) -> Tensor:
        return super().score(x.log())

    def at_score(self, z: Tensor) -> Tensor:
        return super().at_score(z).exp()

    def log_density(self, x: Tensor) -> Tensor:
        return super().log_density(x) - x.log()


class _GammaBase(_Family):
    names = ("concentration", "rate")
    _ends = 0.0, math.inf

    def log_odds(self, x: Tensor) -> Tensor:
        a, rate = self.parameters
        return _log_f(_log_odds.log_odds, a, a.new_full((), INFINITE_SHAPE), (x * (rate / a)).log())

    def quantile(self, odds: Tensor) -> Tensor:
        a, rate = self.parameters
        return _log_f(_log_odds.quantile, a, a.new_full((), INFINITE_SHAPE), odds).exp() * (
            a / rate
        )

    def log_density(self, x: Tensor) -> Tensor:
        a, rate = self.parameters
        return Gamma(a, rate, False).log_prob(x)


class _BetaBase(_Family):
    names = ("concentration1", "concentration0")
    _ends = 0.0, 1.0

    def log_odds(self, x: Tensor) -> Tensor:
        a, b = self.parameters
        return _log_f(_log_odds.log_odds, a, b, (x / (1 - x) * (b / a)).log())

    def quantile(self, odds: Tensor) -> Tensor:
        a, b = self.parameters
        return _log_odds.probability(_log_f(_log_odds.quantile, a, b, odds) + (a / b).log())

    def log_density(self, x: Tensor) -> Tensor:
        a, b = self.parameters
        return Beta(a, b, False).log_prob(x)


class _StudentTBase(_Family):
    """If z^2 has the log odds w, a positive z has log(1 + 2 exp w)."""

    names = ("df", "loc", "scale")

    def log_odds(self, x: Tensor) -> Tensor:
        _, loc, scale = self.parameters
        sign, size = _sign_and_size((x - loc) / scale)
        w = _log_f(_log_odds.log_odds, *self._shapes(), 2 * size.log())
        return -sign * logsigmoid(-w - math.log(2))

    def quantile(self, odds: Tensor) -> Tensor:
        _, loc, scale = self.parameters
        sign, size = _sign_and_size(odds)
        w = size + (-(-size).expm1()).log() - math.log(2)
        log_z = _log_f(_log_odds.quantile, *self._shapes(), w) / 2
        return loc + scale * sign * log_z.clamp(max=600).exp()

    def log_density(self, x: Tensor) -> Tensor:
        df, loc, scale = self.parameters
        return StudentT(df, loc, scale, False).log_prob(x)

    def _shapes(self) -> tuple[Tensor, Tensor]:
        df = self.parameters[0]
        return df.new_full((), 0.5), (df / 2).clamp(max=INFINITE_SHAPE)


_FAMILIES: tuple[tuple[Any, Any, type[Base]], ...] = (
    (dist.Normal, None, NormalBase),
    (dist.LogNormal, None, _LogNormalBase),
    (dist.Gamma, Gamma, _GammaBase),
    (dist.Beta, Beta, _BetaBase),
    (dist.StudentT, StudentT, _StudentTBase),
)


def kind_of(law: dist.Distribution) -> type[Base]:
    """A subclass counts as its family unless it has a density of its own."""
    kind: Any = type(law)
    for theirs, ours, family in _FAMILIES:
        if ours is not None and isinstance(law, ours):
            if kind.log_prob is Law.log_prob and kind._log_prob is ours._log_prob:
                return family
        elif isinstance(law, theirs) and kind.log_prob is theirs.log_prob:
            return family
    return Base


def declared_support(law: dist.Distribution, placement: Placement) -> dist.constraints.Constraint:
    """The whole line, for a user's law that states none."""
    try:
        return dist.constraints.real if law.support is None else true_support(law, placement)
    except NotImplementedError:
        return dist.constraints.real


def _log_f(function: Any, a: Tensor, b: Tensor, at: Tensor) -> Tensor:
    at = torch.broadcast_tensors(a, b, at)[2]
    is_tabulated = _tables.are_worthwhile(at.numel(), torch.broadcast_tensors(a, b)[0].numel())
    return function(a, b, at.contiguous(), _log_odds.Method(True, is_tabulated))


def _sign_and_size(x: Tensor) -> tuple[Tensor, Tensor]:
    """The size is never 0, so that a map through its logarithm keeps its slope there."""
    sign = 1 - 2 * (x < 0).to(x.dtype)
    return sign, sign * x + 1e-30


def _log_normal_tail(z: Tensor) -> tuple[Tensor, Tensor]:
    """At z <= 0: the log CDF, and the CDF over the density. ``log_ndtr`` has a poorer gradient."""
    ratio = torch.special.erfcx(z * -math.sqrt(0.5)) * math.sqrt(math.pi / 2)
    return ratio.log() - z.square() / 2 - LOG_ROOT_TWO_PI, ratio


def _far_normal_quantile(log_tail: Tensor) -> Tensor:
    z = -(-2 * log_tail - (-4 * math.pi * log_tail).log()).sqrt()
    for _ in range(2):  # Newton's method, from an error below 1e-3
        reached, ratio = _log_normal_tail(z)
        z = z + (log_tail - reached) * ratio
    return z
