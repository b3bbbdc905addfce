"""Reads a Pyro model as a density of all chains. Pyro is imported only when that is asked for."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from torchsamp._core.arguments.checks import check_callable, check_int
from torchsamp._core.arguments.parameters import place
from torchsamp._core.laws.foreign import tensors_of
from torchsamp._core.laws.law import should_validate
from torchsamp._core.random import noise
from torchsamp.mcmc._positions import sum_per_chain
from torchsamp.mcmc._targets._bijections import bijection_onto
from torchsamp.mcmc._targets._density import LogProb, is_numerical
from torchsamp.mcmc._targets._priors import support_of

Site = dict[str, Any]  # Pyro's message
Sites = dict[str, Site]
Values = dict[str, Tensor]

_START_RADIUS = 2
_PROBES, _USUAL_TRIES, _MOST_TRIES = 4, 100, 200


class PyroTarget(NamedTuple):
    """What `from_pyro` reads from a model. The dicts have an entry for each latent site.

    Attributes:
        log_prob: The joint log density, one value per chain; -inf outside the supports.
        constraints: The supports.
        initial: Starts of shape ``(chains, ...)``, uniform on (-2, 2) in unconstrained coordinates.
    """

    log_prob: LogProb
    constraints: dict[str, Constraint]
    initial: Values


def from_pyro(
    model: Callable[..., Any], /, *args: Any, num_chains: int, **kwargs: Any
) -> PyroTarget:
    """The density, constraints and starts of a Pyro model. Needs the ``pyro-ppl`` package.

    The model is written for one draw, and ``torch.vmap`` runs it on all chains. If that fails, as
    with an ``if`` on a latent value, it is run chain by chain, with a warning. The starts come from
    the global stream.

    Args:
        model: A function with ``pyro.sample`` statements. Its ``pyro.param`` values stay fixed.
        *args: Passed to the model.
        num_chains: How many starts to draw.
        **kwargs: Passed to the model.

    Raises:
        ValueError: Naming a latent site that is discrete, has no bijection or has a support that
            depends on another latent; or a plate that subsamples at random.

    Example:
        >>> import pyro
        >>> def model(counts):
        ...     rate = pyro.sample("rate", pyro.distributions.Exponential(1.0))
        ...     with pyro.plate("days", len(counts)):
        ...         pyro.sample("counts", pyro.distributions.Poisson(rate), obs=counts)
        >>> log_prob, constraints, initial = ts.mcmc.from_pyro(
        ...     model, torch.tensor([3.0, 5.0]), num_chains=64
        ... )
        >>> kernel = ts.mcmc.HMC(log_prob, constraints=constraints)
        >>> ts.mcmc.sample(kernel, initial, 20, warmup=50).draws["rate"].mean().round()
        tensor(3.)
    """
    check_callable("model", model)
    num_chains = check_int("num_chains", num_chains, 1)
    try:
        import pyro  # noqa: F401
    except ModuleNotFoundError as error:
        raise ImportError(f"from_pyro needs Pyro (pip install pyro-ppl): {error}") from error
    density = _JointDensity(functools.partial(model, *args, **kwargs))
    initial = {name: _start(site, num_chains) for name, site in density.latents.items()}
    return PyroTarget(density, dict(density.supports), initial)


class _JointDensity:
    """Reads the model's structure from a few runs, and then is its log density."""

    def __init__(self, model: Callable[[], Any]) -> None:
        self.model = model
        runs = _probe(model)
        self.latents = {name: site for name, site in runs[0].items() if site["is_latent"]}
        if not self.latents:
            raise ValueError("model must have a latent sample site, got only observed ones")
        self.moving_supports = _with_moving_support(runs)
        for name in self.latents:
            if name in self.moving_supports:
                raise ValueError(
                    f"the support of the latent site {name!r} must not depend on another latent; "
                    "sample a standard form, such as a share of the interval, and compute "
                    f"{name!r} from it"
                )
        self.supports = {name: support_of(site["fn"]) for name, site in self.latents.items()}
        self.is_batched = self._can_batch(runs)

    def __call__(self, position: Values) -> Tensor:
        self._check_shapes(position)
        with _without_validation():
            if self.is_batched:
                total = torch.vmap(self._of_one_chain)(position)
            else:
                chains = zip(*position.values(), strict=True)
                points = (dict(zip(position, each, strict=True)) for each in chains)
                total = torch.stack([self._of_one_chain(each) for each in points])
        for name, support in self.supports.items():  # a kernel may not have been given them
            is_outside = sum_per_chain(~support.check(position[name].detach())) > 0
            total = total.masked_fill(is_outside, -math.inf)
        return total

    def _of_one_chain(self, values: Values) -> Tensor:
        from pyro.distributions.util import scale_and_mask

        def given(site: Site) -> Tensor:
            value = values.get(site["name"])
            if value is None or value.shape != site["fn"].shape():
                raise _changing_structure([site["name"]])
            return value

        sites, terms = _run(self.model, given), []
        if unused := values.keys() - sites.keys():
            raise _changing_structure(sorted(unused))
        for name, site in sites.items():
            law, value = site["fn"], site["value"]
            term = law.log_prob(value)
            if name in self.moving_supports:
                term = term.where(support_of(law).check(value), -math.inf)
            # obs_mask= masks a latent's unused entries, which would leave them without a law.
            is_filler = site["is_latent"] and name.endswith("_unobserved")
            term = scale_and_mask(term, site["scale"], None if is_filler else site["mask"]).sum()
            for is_valid in _parameter_checks(law):
                term = term.where(is_valid.all(), math.nan)
            terms.append(term)
        return functools.reduce(torch.add, terms)

    def _can_batch(self, runs: list[Sites]) -> bool:
        points = {k: torch.stack([run[k]["value"].detach() for run in runs]) for k in self.latents}
        try:
            with _without_validation():
                torch.vmap(self._of_one_chain)(points)
        except RuntimeError as error:
            warnings.warn(
                "torch.vmap cannot run the model, so it is run chain by chain, which is slow; use "
                f"few chains, or avoid what vmap refused: {error}",
                RuntimeWarning,
                stacklevel=4,
            )
            return False
        return True

    def _check_shapes(self, position: Any) -> None:
        wanted = {name: tuple(site["value"].shape) for name, site in self.latents.items()}
        found: Any = type(position).__name__
        if isinstance(position, Mapping):
            found = {name: tuple(value.shape[1:]) for name, value in position.items()}
        if found != wanted:
            raise ValueError(
                "the position must be a dict of the model's latent sites, with the shapes "
                f"{wanted} after the axis of chains, got {found}"
            )


def _run(model: Callable[[], Any], choose: Callable[[Site], Tensor]) -> Sites:
    """The sample sites of one run, in which ``choose`` gives each latent its value."""
    with _recorder()(choose) as recorder:
        model()
    return recorder.sites


@functools.cache
def _recorder() -> Any:
    from pyro.poutine.messenger import Messenger
    from pyro.poutine.util import site_is_subsample

    class Recorder(Messenger):
        def __init__(self, choose: Callable[[Site], Tensor]) -> None:
            self.choose = choose
            self.sites: Sites = {}

        def _pyro_sample(self, site: Any) -> None:
            name, law, is_latent = site["name"], site["fn"], site["value"] is None
            if site_is_subsample(site):
                if is_latent and (law.subsample_size or law.size) < law.size:
                    raise _RefusalError(
                        f"the plate {name!r} must not subsample: MCMC needs the whole density"
                    )
                return
            if name in self.sites:
                raise _RefusalError(f"sample sites must have distinct names, got {name!r} twice")
            if is_latent:
                site["value"] = self.choose(site)
            self.sites[name] = site | {"is_latent": is_latent}

    return Recorder


class _RefusalError(ValueError):
    """The model cannot be sampled, whatever its latents' values."""


def _changing_structure(names: list[str]) -> TypeError:
    # Not a ValueError, which a kernel would take for one wild proposal.
    return TypeError(f"model must have the same sites and shapes in every run, but {names} changed")


def _probe(model: Callable[[], Any]) -> list[Sites]:
    """Runs at random starts, with Pyro's checks of parameters and data, and with gradients.

    Later tries start further out, since the data may rule out every usual start.
    """
    runs: list[Sites] = []
    errors: list[Exception] = []

    def choose(site: Site) -> Tensor:
        radius = _START_RADIUS + max(len(errors) - _USUAL_TRIES, 0) / 5
        return _start(site, 1, radius)[0].requires_grad_()

    while len(runs) < _PROBES and len(errors) < _MOST_TRIES:
        try:
            with torch.inference_mode(False), torch.enable_grad():
                sites = _run(model, choose)
                for site in sites.values():
                    site["fn"].log_prob(site["value"])
        except Exception as error:
            if not is_numerical(error) or isinstance(error, _RefusalError):
                raise
            errors.append(error)
            continue
        runs.append(sites)
        if changed := _shapes(sites) ^ _shapes(runs[0]):
            raise _changing_structure(sorted({name for name, _ in changed}))
    if not runs:
        raise errors[0]
    return runs


def _shapes(sites: Sites) -> set[tuple[str, torch.Size]]:
    return {(name, site["value"].shape) for name, site in sites.items() if site["is_latent"]}


def _start(site: Site, chains: int, radius: float = _START_RADIUS) -> Tensor:
    from pyro.distributions import Delta

    name, law = site["name"], site["fn"]
    if not isinstance(law, Distribution):
        raise TypeError(f"the site {name!r} must have a torch distribution, got {law!r:.80}")
    support = support_of(law)
    if support.is_discrete or isinstance(law, Delta):
        raise _RefusalError(
            f"the latent site {name!r} must be continuous, got the discrete {law!r:.80}; sum it "
            "out, as MixtureSameFamily does, or write a Gibbs kernel"
        )
    placement = place(*tensors_of(law))
    like = torch.empty(0, dtype=placement.working, device=placement.device)
    try:
        bijection = bijection_onto(support, like, f"the support of the latent site {name!r}")
    except ValueError as error:
        raise _RefusalError(str(error)) from None
    shape = torch.Size(bijection.inverse_shape((chains, *law.batch_shape, *law.event_shape)))
    return bijection((2 * noise.uniform(shape, like, None) - 1) * radius).detach()


def _with_moving_support(runs: list[Sites]) -> set[str]:
    """The sites whose bounds differ between runs, or have a gradient in a latent."""
    latents = [site["value"] for site in runs[0].values() if site["is_latent"]]

    def has_gradient(bound: Tensor) -> bool:
        if not bound.requires_grad:
            return False
        seed = torch.ones_like(bound)
        slopes = torch.autograd.grad(bound, latents, seed, retain_graph=True, allow_unused=True)
        return any(slope is not None for slope in slopes)

    moving = set()
    for name in runs[0]:
        first, *others = (_bounds(run[name]["fn"]) for run in runs if name in run)
        if any(map(has_gradient, first)) or any(not _are_equal(first, each) for each in others):
            moving.add(name)
    return moving


def _bounds(law: Any) -> list[Tensor]:
    """Every number that the law's support holds."""

    def numbers(value: Any) -> Iterator[Tensor]:
        if isinstance(value, (Tensor, int, float)):
            yield torch.as_tensor(value)
        elif isinstance(value, (Constraint, list, tuple)):
            for each in vars(value).values() if isinstance(value, Constraint) else value:
                yield from numbers(each)

    try:
        return list(numbers(support_of(law)))
    except (AttributeError, NotImplementedError):  # an observed site need not declare one
        return []


def _are_equal(some: list[Tensor], others: list[Tensor]) -> bool:
    return len(some) == len(others) and all(map(torch.equal, some, others))


def _parameter_checks(law: Any) -> Iterator[Tensor]:
    """The bounds that validation would check, since some laws give a finite density past them."""
    while hasattr(law, "base_dist"):
        law = law.base_dist
    if not isinstance(law, Distribution) or vars(law).get("_validate_args") is False:
        return
    try:
        rules = law.arg_constraints
    except NotImplementedError:
        return
    for name, rule in rules.items():
        is_bound = hasattr(rule, "lower_bound") or hasattr(rule, "upper_bound")
        if is_bound and isinstance(value := vars(law).get(name), Tensor):
            yield rule.check(value)


@contextmanager
def _without_validation() -> Iterator[None]:
    """The checks branch on values, which vmap forbids."""
    import pyro

    validates = should_validate(None)
    try:
        with pyro.validation_enabled(False):
            yield
    finally:
        Distribution.set_default_validate_args(validates)  # Pyro restores its own setting
