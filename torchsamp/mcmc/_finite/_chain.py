"""Markov chains on a finite set of states."""

import copy
import math
from typing import Self

import torch
from torch import Tensor

from torchsamp._core.arguments import checks
from torchsamp._core.arguments.checks import Shape, broadcast_batch
from torchsamp._core.arguments.parameters import TensorLike, as_tensor, place
from torchsamp._core.arguments.precision import no_autocast, widened
from torchsamp._core.laws.following import FollowsParameters, argument, derived
from torchsamp._core.random.discrete import categorical
from torchsamp._core.random.noise import Generator
from torchsamp.mcmc._finite import _graph as graph
from torchsamp.mcmc._finite._paths import draw_paths
from torchsamp.mcmc._finite._stationary import log_stationary, with_gradient

_SUM_TOLERANCE = 1e-5


class MarkovChain(FollowsParameters):
    r"""A Markov chain on the states :math:`0, \dots, k - 1`, with transition matrix P.

    .. math:: \Pr(X_{t+1} = j \mid X_t = i) = P_{ij}

    See `Norris (1997) <https://doi.org/10.1017/CBO9780511810633>`__, "Markov Chains". A method that
    needs a start takes either ``initial_state`` (integers that broadcast with the batch) or
    ``initial_probs`` (weights of shape (..., k)), but not both.

    Args:
        transition_matrix: P, of shape (..., k, k). Its rows are non-negative and sum to 1, within
            1e-5 or the rounding of half precision; they are then normalised.

    Example:
        >>> chain = ts.mcmc.MarkovChain([[0.9, 0.1], [0.3, 0.7]])
        >>> chain.stationary()
        tensor([0.7500, 0.2500])
        >>> chain.sample(100, (8,), initial_state=0).shape
        torch.Size([8, 101])
    """

    num_states: int = derived()

    def __init__(self, transition_matrix: TensorLike) -> None:
        self._follow(True, transition_matrix=transition_matrix)

    def _build(self, transition_matrix: TensorLike) -> None:
        self._placement = place(transition_matrix)
        matrix = self._real("transition_matrix", transition_matrix)
        self.num_states = checks.check_square("transition_matrix", matrix)
        checks.check_non_negative("transition_matrix", matrix)
        sums = matrix.sum(-1, keepdim=True)
        tolerance = max(
            _SUM_TOLERANCE,
            checks.sum_tolerance(self.num_states),
            2 * torch.finfo(self._placement.dtype).eps,
        )
        valid = (sums - 1).abs() <= tolerance
        checks.check_values("each row sum of transition_matrix", sums, valid, "1")
        self._matrix = matrix / sums

    def __repr__(self) -> str:
        return f"MarkovChain(num_states={self.num_states}, batch={tuple(self.batch_shape)})"

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes of the transition matrix."""
        return self._current()._matrix.shape[:-2]

    @argument
    def transition_matrix(self) -> Tensor:
        """P, with its rows normalised."""
        return self._matrix.to(self._placement.dtype)

    def sample(
        self,
        num_steps: int,
        sample_shape: Shape = (),
        *,
        initial_state: TensorLike | None = None,
        initial_probs: TensorLike | None = None,
        progress: bool = False,
        generator: Generator = None,
    ) -> Tensor:
        """int64 paths of shape ``sample_shape + batch + (num_steps + 1,)``, the start included."""
        chain = self._current()
        num_steps, shape = (
            checks.check_int("num_steps", num_steps),
            checks.check_shape(sample_shape),
        )
        start = chain._start(initial_state, initial_probs)
        if start.is_floating_point():
            start = categorical(start, shape, generator)
        else:
            start = start.expand(shape + start.shape)
        return draw_paths(chain._matrix, start, num_steps, generator, progress)

    def n_step_matrix(self, num_steps: int) -> Tensor:
        """P to the power ``num_steps``, by repeated squaring."""
        chain = self._current()
        identity = torch.eye(chain.num_states, device=chain._placement.device)
        return chain._advance(identity.to(chain._matrix).expand_as(chain._matrix), num_steps)

    def distribution(
        self,
        num_steps: int,
        *,
        initial_state: TensorLike | None = None,
        initial_probs: TensorLike | None = None,
    ) -> Tensor:
        """The probability of each state after ``num_steps`` steps, of shape (..., k)."""
        chain = self._current()
        start = chain._start(initial_state, initial_probs)
        if not start.is_floating_point():
            start = start[..., None] == torch.arange(chain.num_states, device=start.device)
        return chain._advance(start.to(chain._matrix)[..., None, :], num_steps)[..., 0, :]

    def stationary(self) -> Tensor:
        """The distribution p with :math:`p P = p`, of shape (..., k); 0 at transient states.

        Every entry has a small relative error, even for a nearly reducible chain. The method, from
        `Grassmann, Taksar and Heyman (1985) <https://doi.org/10.1287/opre.33.5.1107>`__, takes
        :math:`O(k^3)` operations.

        Raises:
            ValueError: If there are several closed classes, so that p is not unique.
        """
        chain = self._current()
        with no_autocast(chain._placement.device):
            probs = chain._log_stationary().exp()
            if chain._matrix.requires_grad:
                probs = with_gradient(probs, chain._matrix)
        return probs.to(chain._placement.dtype)

    def closed_classes(self) -> Tensor:
        """For each state, the lowest state of its closed class, or -1 if it is transient.

        A closed class is a set of states that all lead to one another and to no other.
        """
        chain = self._current()
        with no_autocast(chain._placement.device):
            return graph.closed_classes(chain._matrix > 0)

    def is_irreducible(self) -> Tensor:
        """Whether every state leads to every other, however small the probability."""
        return (self.closed_classes() == 0).all(-1)

    def period(self) -> Tensor:
        """The greatest common divisor of the possible return times; 1 means aperiodic.

        Raises:
            ValueError: If the chain is reducible, since its states may then differ in period.
        """
        chain = self._current()
        if not (irreducible := chain.is_irreducible()).all():
            raise ValueError(
                f"period needs an irreducible chain, but {_first(~irreducible)} is reducible; "
                "restrict it to one of its closed_classes()"
            )
        with no_autocast(chain._placement.device):
            return graph.period(chain._matrix > 0)

    def is_reversible(
        self, probs: TensorLike | None = None, *, tolerance: float | None = None
    ) -> Tensor:
        r"""Whether detailed balance holds.

        .. math:: p_i P_{ij} = p_j P_{ji} \quad \text{for all } i, j

        Args:
            probs: Weights proportional to p, of shape (..., k); `stationary` by default.
            tolerance: The relative difference allowed between the two sides, however small. By
                default, the square root of the machine epsilon of the chain's dtype.
        """
        chain = self._current()
        default = torch.finfo(chain._placement.dtype).eps ** 0.5
        rtol = default if tolerance is None else checks.check_real("tolerance", tolerance, 0)
        logs = chain._log_stationary() if probs is None else chain._weights("probs", probs).log()
        flows = logs[..., None] + chain._matrix.log()
        return torch.isclose(flows, flows.mT, rtol=0, atol=math.log1p(rtol)).flatten(-2).all(-1)

    def metropolis_hastings(
        self, probs: TensorLike | None = None, *, logits: TensorLike | None = None
    ) -> Self:
        r"""The chain that proposes from this one and is in detailed balance with a target p.

        A move from i to j is accepted with probability

        .. math:: \min\left(1, \frac{p_j P_{ji}}{p_i P_{ij}}\right)

        and always if :math:`p_i = 0`. See
        `Hastings (1970) <https://doi.org/10.1093/biomet/57.1.97>`__.

        Args:
            probs: Weights proportional to p, of shape (..., k).
            logits: Their logarithms, in place of ``probs``; -inf is allowed.
        """
        chain = self._current()
        checks.check_one_of(probs=probs, logits=logits)
        if logits is not None:
            logs = chain._per_state("logits", logits)
            checks.check_values("logits", logs, logs < math.inf, "finite or -inf")
            checks.check_finite("the largest of logits", logs.amax(-1))
        elif probs is not None:
            logs = _log(chain._weights("probs", probs))
        flows = logs[..., None] + _log(chain._matrix)
        log_ratio = (flows.mT - flows).where(flows > -math.inf, 0).clamp(max=0)
        rejected = (chain._matrix * -log_ratio.expm1()).sum(-1)
        corrected = copy.copy(chain)
        corrected._matrix = chain._matrix * log_ratio.exp() + rejected.diag_embed()
        return corrected._unfollowed()

    def _advance(self, rows: Tensor, num_steps: int) -> Tensor:
        """``rows P^num_steps``, renormalised after each product so that rounding cannot grow."""
        remaining, power = checks.check_int("num_steps", num_steps), self._matrix
        with no_autocast(self._placement.device):
            while remaining:
                # Stepping few rows is cheaper than squaring the matrix.
                if remaining % 2 or remaining * rows.numel() < power.numel():
                    rows, remaining = _normalized(rows @ power), remaining - 1
                else:
                    power, remaining = _normalized(power @ power), remaining // 2
        return rows.to(self._placement.dtype).contiguous()

    def _log_stationary(self) -> Tensor:
        classes = self.closed_classes()
        root = classes.amax(-1)
        several = ((classes >= 0) & (classes != root[..., None])).any(-1)
        if several.any():
            roots = [state for state in classes[several][0].unique().tolist() if state >= 0]
            raise ValueError(
                f"the stationary distribution is not unique: {_first(several)} is reducible, with "
                f"{len(roots)} closed classes, such as those of states {roots[0]} and {roots[1]}; "
                "restrict it to one of its closed_classes()"
            )
        return log_stationary(self._matrix, root)

    def _start(self, state: TensorLike | None, probs: TensorLike | None) -> Tensor:
        """Integer states or floating-point probabilities, expanded to the batch."""
        checks.check_one_of(initial_state=state, initial_probs=probs)
        if probs is not None:
            return self._weights("initial_probs", probs)
        assert state is not None
        states = as_tensor("initial_state", state, None, self._placement.device)
        checks.check_tensor("initial_state", states, floating=False)
        states, last = states.long(), self.num_states - 1
        valid = (states >= 0) & (states <= last)
        checks.check_values("initial_state", states, valid, f"from 0 to {last}")
        return states.expand(broadcast_batch(initial_state=states.shape, chain=self.batch_shape))

    def _weights(self, name: str, value: TensorLike) -> Tensor:
        weights = self._per_state(name, value)
        checks.check_weights(name, weights)
        return _normalized(weights / weights.detach().amax(-1, keepdim=True))

    def _per_state(self, name: str, value: TensorLike) -> Tensor:
        values = self._real(name, value)
        checks.check_vector(name, values, self.num_states)
        batch = broadcast_batch(**{name: values.shape[:-1]}, chain=self.batch_shape)
        return values.expand(*batch, self.num_states)

    def _real(self, name: str, value: TensorLike) -> Tensor:
        """Convert directly to the widest dtype, so that a tiny number does not round to 0."""
        device = self._placement.device
        return as_tensor(name, value, widened(torch.empty(0, device=device)).dtype, device)


def _normalized(rows: Tensor) -> Tensor:
    return rows / rows.sum(-1, keepdim=True)


def _log(values: Tensor) -> Tensor:
    """The logarithm, with gradient 0 instead of NaN at 0."""
    return values.where(values > 0, 1).log().where(values > 0, -math.inf)


def _first(offends: Tensor) -> str:
    index = offends.nonzero()[0].tolist()
    return f"transition_matrix{index}" if index else "transition_matrix"
