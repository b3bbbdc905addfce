"""Sequential Monte Carlo, which carries particles from the prior to the posterior."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from tqdm.auto import tqdm

from torchsamp._core.arguments.checks import check_callable, check_flag, check_int, check_values
from torchsamp._core.arguments.precision import no_autocast, widened
from torchsamp._core.laws.foreign import draw_from
from torchsamp._core.random.noise import Generator
from torchsamp.mcmc._kernel import Kernel, Position
from torchsamp.mcmc._kernels._hamiltonian import HMC
from torchsamp.mcmc._positions import (
    first,
    label,
    mapped,
    named,
    shaped_like,
    sum_per_chain,
    working_copy,
)
from torchsamp.mcmc._smc._moves import MOST_MOVES, Mover
from torchsamp.mcmc._targets._density import LogProb, check_chains_apart, evaluate
from torchsamp.mcmc._targets._priors import is_piled_up, moved_inside, support_of
from torchsamp.montecarlo import WeightedSample, resample

_KEPT_SHARE = 0.7  # of the effective sample size, at each stage
_MOST_STAGES = 10_000
_LARGEST_ERROR = 0.3
_FEWEST_FINITE = 20


@dataclass(frozen=True, repr=False, eq=False)
class SMCResult:
    """The particles of `smc`.

    Attributes:
        draws: Equally weighted, of shape ``(particles, ...)``; or a dict of such tensors.
        log_evidence: The logarithm of the integral of the prior times the likelihood.
        log_evidence_error: An estimate of its standard error. It cannot see a mode that was lost.
        temperatures: The power of the likelihood at each stage. The last is 1.
        acceptance_rates: The share of each stage's proposals that were accepted.
        num_moves: The number of steps of the kernel at each stage.
        problems: The reasons for doubt, in words.
    """

    draws: Position
    log_evidence: float
    log_evidence_error: float
    temperatures: tuple[float, ...]
    acceptance_rates: tuple[float, ...]
    num_moves: tuple[int, ...]
    problems: tuple[str, ...]

    def __repr__(self) -> str:
        heading = (
            f"SMCResult({len(first(self.draws))} particles, {len(self.temperatures)} stages, "
            f"log evidence {self.log_evidence:.2f} +- {self.log_evidence_error:.2f})"
        )
        return "\n".join([heading, *(f"In doubt: {problem}." for problem in self.problems)])


def smc(
    prior: Distribution | Mapping[str, Distribution],
    log_likelihood: LogProb,
    num_particles: int,
    *,
    kernel: Callable[..., Kernel] = HMC,
    progress: bool = False,
    generator: Generator = None,
    check_chains: bool = True,
) -> SMCResult:
    r"""Posterior draws and the evidence, by adaptive tempering. It can weigh separated modes.

    .. math:: \pi_\beta(x) \propto \text{prior}(x) \, \text{likelihood}(x)^\beta

    Each stage raises :math:`\beta` until the effective sample size falls to 70%, resamples, and
    moves the particles until they have forgotten where they were. See `Del Moral, Doucet and
    Jasra (2006) <https://doi.org/10.1111/j.1467-9868.2006.00553.x>`__.

    Args:
        prior: A distribution, or a dict of independent ones. One draw, batch axes included, is one
            particle.
        log_likelihood: Maps particles of shape ``(particles, ...)``, or a dict of them, to shape
            ``(particles,)``. Its constant counts towards the evidence.
        num_particles: How many. A mode that none of them finds gets no weight.
        kernel: `HMC`, `MALA`, `RandomWalk`, or any function from ``(log_prob, constraints=...)``
            to a kernel. The constraints are the prior's supports.
        progress: Whether to show the temperature in a progress bar.
        generator: The source of all randomness; by default the global stream.
        check_chains: Whether to refuse a likelihood in which a particle's value depends on others.

    Example:
        >>> from torch.distributions import Normal
        >>> result = ts.mcmc.smc(Normal(0.0, 4.0), Normal(5.0, 3.0).log_prob, 2000)
        >>> round(result.draws.mean().item()), round(result.log_evidence)
        (3, -3)
    """
    laws, size = named(prior), check_int("num_particles", num_particles, 2)
    for name, law in laws.items():
        if not isinstance(law, Distribution):
            raise TypeError(
                f"{label('prior', prior, name)} must be a Distribution, got {law!r:.80}"
            )
    if not laws:
        raise ValueError("prior must hold at least one distribution, got an empty dict")
    check_callable("log_likelihood", log_likelihood)
    if isinstance(kernel, Kernel) or not callable(kernel):
        raise TypeError(
            "kernel must make a kernel from a density, as the class HMC or "
            f"functools.partial(HMC, dense=False) does, got {kernel!r:.80}"
        )
    with torch.inference_mode(False), torch.no_grad():
        start = shaped_like(
            prior, {k: draw_from(law, (size,), generator) for k, law in laws.items()}
        )
        with no_autocast(first(start).device):
            particles = working_copy(start)
            if check_flag("check_chains", check_chains):
                check_chains_apart(
                    log_likelihood, particles, mapped(lambda x: x.roll(1, 0), particles)
                )
            result = _temper(prior, log_likelihood, particles, kernel, progress, generator)
    return replace(result, draws=mapped(lambda x, like: x.to(like.dtype), result.draws, start))


def _temper(
    prior: Any,
    log_likelihood: LogProb,
    particles: Position,
    make_kernel: Callable[..., Kernel],
    progress: bool,
    generator: Generator,
) -> SMCResult:
    laws: dict[str, Any] = named(prior)
    size = len(first(particles))
    supports = shaped_like(prior, {name: support_of(law) for name, law in laws.items()})
    piled = [name for name, each in named(mapped(is_piled_up, supports, particles)).items() if each]
    particles = mapped(moved_inside, supports, particles)
    log_likelihoods = evaluate(log_likelihood, particles)
    check_values(
        "log_likelihood",
        log_likelihoods,
        log_likelihoods < math.inf,
        "finite or -inf on the prior's draws",
    )
    if not (finite := int(log_likelihoods.isfinite().sum())):
        raise ValueError(
            f"log_likelihood is -inf on all {size} draws of the prior; raise num_particles"
        )
    power = log_likelihoods.new_zeros(())  # a tensor, so that a compiled kernel is compiled once

    def tempered(position: Position) -> Tensor:
        terms = (sum_per_chain(laws[name].log_prob(x)) for name, x in named(position).items())
        return functools.reduce(torch.add, terms, power * log_likelihood(position))

    mover = Mover(make_kernel(tempered, constraints=supports), log_likelihood)
    temperatures, log_evidence, variance = [0.0], 0.0, 0.0
    ancestors = torch.arange(size, device=log_likelihoods.device)
    with tqdm(total=1, desc="Temperature", disable=not progress, bar_format="{l_bar}{bar}") as bar:
        while temperatures[-1] < 1:
            if len(temperatures) > _MOST_STAGES:
                raise ValueError(
                    f"smc reached only the temperature {temperatures[-1]:.3g} in {_MOST_STAGES} "
                    f"stages; the likelihood may be unbounded, or the prior far too wide"
                )
            rise = _largest_rise(log_likelihoods, 1 - temperatures[-1])
            weighted = WeightedSample(log_likelihoods, rise * widened(log_likelihoods))
            log_evidence += float(weighted.log_weights.logsumexp(0)) - math.log(size)
            variance += max(0, 1 / weighted.effective_sample_size - 1 / size)
            temperatures.append(1.0 if rise == 1 - temperatures[-1] else temperatures[-1] + rise)
            power.fill_(temperatures[-1])
            chosen = resample(weighted.log_weights, size, method="systematic", generator=generator)
            particles = mapped(functools.partial(_rows, chosen), particles)
            ancestors = ancestors[chosen]
            particles, log_likelihoods = mover.move(particles, log_likelihoods[chosen], generator)
            bar.update(rise)
    # `variance` assumes perfect mixing. The estimate from the ancestors' shares does not.
    shares = ancestors.bincount() / size
    error = math.sqrt(max(variance, float(shares.square().sum()) - 1 / size))
    doubts = {
        f"draws of the prior pile up at the limits of their dtype, in {', '.join(piled)}; use "
        f"float64 or a less vague prior, or sample their logarithm": bool(piled),
        f"the likelihood was positive on only {finite} draws of the prior; raise num_particles": (
            finite < min(_FEWEST_FINITE, size)
        ),
        f"the log evidence has an error of {error:.2g}; raise num_particles": error
        > _LARGEST_ERROR,
        f"the particles had not mixed after {MOST_MOVES} moves in {mover.unmixed} stages; try "
        f"another kernel, or a smoother parameterisation": mover.unmixed > 0,
    }
    found = (doubt for doubt, holds in doubts.items() if holds)
    problems = (*mover.edge_problems(), *mover.problems, *found)
    stages = tuple(temperatures[1:]), tuple(mover.acceptance_rates), tuple(mover.num_moves)
    return SMCResult(particles, log_evidence, error, *stages, problems)


def _rows(index: Tensor, values: Tensor) -> Tensor:
    return values[index]


def _largest_rise(log_likelihoods: Tensor, most: float) -> float:
    """The largest rise in temperature that keeps `_KEPT_SHARE` of the effective sample size.

    Particles of zero likelihood do not count, since any rise loses them.
    """
    values = widened(log_likelihoods[log_likelihoods.isfinite()])
    values = values - values.max()

    def keeps_enough(log_rise: float) -> bool:
        weights = (math.exp(log_rise) * values).exp()
        return bool(weights.mean().square() >= _KEPT_SHARE * weights.square().mean())

    low, high = -700.0, math.log(most)
    if keeps_enough(high):
        return most
    while high - low > 0.01:
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_enough(middle) else (low, middle)
    return math.exp(low)
