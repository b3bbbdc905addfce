"""Six models of posteriordb, written for all chains at once."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal, Poisson, biject_to
from torch.distributions.constraints import Constraint, positive, real, unit_interval
from torch.nn.functional import pad

from torchsamp import mcmc

Values = dict[str, Tensor]


class Model(NamedTuple):
    """``reported`` gives the reference's quantities, in its order."""

    log_prob: Callable[[Values], Tensor]
    shapes: dict[str, tuple[int, ...]]
    constraints: Mapping[str, Constraint]
    reported: Callable[[Values], list[Tensor]]

    def start(self, chains: int, like: Tensor) -> Values:
        """As Stan's: uniform on (-2, 2) in unconstrained coordinates."""
        values = {k: like.new_empty(chains, *s).uniform_(-2, 2) for k, s in self.shapes.items()}
        return {k: biject_to(self.constraints.get(k, real))(each) for k, each in values.items()}

    def run(
        self,
        kernel: Callable[..., mcmc.Kernel],
        chains: int,
        like: Tensor,
        draws: int,
        **options: Any,
    ) -> mcmc.Result:
        transition = kernel(self.log_prob, constraints=self.constraints)
        return mcmc.sample(transition, self.start(chains, like), draws, **options)


def eight_schools(y: Tensor, sigma: Tensor) -> Model:
    def theta(p: Values) -> Tensor:
        return p["mu"][..., None] + p["tau"][..., None] * p["z"]

    def log_prob(p: Values) -> Tensor:
        squares = (p["z"].square() + ((y - theta(p)) / sigma).square()).sum(-1)
        return -0.5 * (squares + (p["mu"] / 5).square()) - (p["tau"] / 5).square().log1p()

    shapes = {"z": (len(y),), "mu": (), "tau": ()}
    return Model(log_prob, shapes, {"tau": positive}, lambda p: [theta(p), p["mu"], p["tau"]])


def kidiq(kid_score: Tensor, mom_iq: Tensor) -> Model:
    return _regression(kid_score, mom_iq, lambda sigma: -(sigma / 2.5).square().log1p())


def earn_height(earn: Tensor, height: Tensor) -> Model:
    return _regression(earn, height, torch.zeros_like)


def _regression(y: Tensor, x: Tensor, log_prior: Callable[[Tensor], Tensor]) -> Model:
    design = torch.stack([torch.ones_like(x), x])

    def log_prob(p: Values) -> Tensor:
        sigma, squares = p["sigma"], (y - p["beta"] @ design).square().sum(-1)
        return log_prior(sigma) - len(y) * sigma.log() - 0.5 * squares / sigma.square()

    shapes = {"beta": (2,), "sigma": ()}
    return Model(log_prob, shapes, {"sigma": positive}, lambda p: [p["beta"], p["sigma"]])


def garch11(y: Tensor, sigma1: Tensor) -> Model:
    """beta1 is ``share * (1 - alpha1)``, as in Stan's transform."""

    def beta1(p: Values) -> Tensor:
        return p["share"] * (1 - p["alpha1"])

    def log_prob(p: Values) -> Tensor:
        squares = (y - p["mu"][:, None]).square()
        shocks = p["alpha0"][:, None] + p["alpha1"][:, None] * squares[:, :-1]
        variance = torch.cat([sigma1.square().expand(len(shocks), 1), shocks], 1)
        decay, lag = beta1(p)[:, None], 1
        while lag < len(y):  # the recursion, over spans that double
            variance = variance + decay * pad(variance[:, :-lag], (lag, 0))
            decay, lag = decay.square(), 2 * lag
        return (-p["alpha1"]).log1p() - 0.5 * (variance.log() + squares / variance).sum(-1)

    constraints = {"alpha0": positive, "alpha1": unit_interval, "share": unit_interval}
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(["mu", *constraints], ())
    return Model(
        log_prob, shapes, constraints, lambda p: [p["mu"], p["alpha0"], p["alpha1"], beta1(p)]
    )


def gp_pois_regr(x: Tensor, k: Tensor) -> Model:
    """It needs float64. Wild proposals fail the Cholesky factorisation and torch's checks."""
    squares, jitter = (x[:, None] - x).square(), 1e-10 * torch.ones_like(x).diag()

    def field(p: Values) -> Tensor:
        alpha, rho = p["alpha"][..., None, None], p["rho"][..., None, None]
        covariance = alpha.square() * (-squares / (2 * rho.square())).exp() + jitter
        return (torch.linalg.cholesky(covariance) * p["z"][..., None, :]).sum(-1)

    def log_prob(p: Values) -> Tensor:
        log_prior = 24 * p["rho"].log() - 4 * p["rho"] - p["alpha"].square() / 8
        return log_prior + (Poisson(field(p).exp()).log_prob(k) - p["z"].square() / 2).sum(-1)

    shapes, constraints = (
        {"rho": (), "alpha": (), "z": (len(x),)},
        {"rho": positive, "alpha": positive},
    )
    return Model(log_prob, shapes, constraints, lambda p: [p["rho"], p["alpha"], field(p)])


def low_dim_gauss_mix(y: Tensor) -> Model:
    """The means are ordered by a positive gap, as in Stan's transform."""

    def means(p: Values) -> Tensor:
        return torch.stack([p["low"], p["low"] + p["gap"]], -1)

    def log_prob(p: Values) -> Tensor:
        mu, sigma, theta = means(p), p["sigma"], p["theta"]
        logs = torch.stack([theta.log(), (-theta).log1p()], -1)
        parts = Normal(mu[..., None], sigma[..., None]).log_prob(y) + logs[..., None]
        log_prior = (4 * logs - (mu.square() + sigma.square()) / 8).sum(-1)
        return log_prior + torch.logaddexp(*parts.unbind(1)).sum(-1)

    shapes = {"low": (), "gap": (), "sigma": (2,), "theta": ()}
    constraints = {"gap": positive, "sigma": positive, "theta": unit_interval}
    return Model(log_prob, shapes, constraints, lambda p: [means(p), p["sigma"], p["theta"]])


# With the entries of the data that each takes.
MODELS: dict[str, tuple[Callable[..., Model], list[str], torch.dtype]] = {
    "eight_schools": (eight_schools, ["y", "sigma"], torch.float32),
    "kidiq": (kidiq, ["kid_score", "mom_iq"], torch.float32),
    "earn_height": (earn_height, ["earn", "height"], torch.float32),
    "garch11": (garch11, ["y", "sigma1"], torch.float32),
    "gp_pois_regr": (gp_pois_regr, ["x", "k"], torch.float64),
    "low_dim_gauss_mix": (low_dim_gauss_mix, ["y"], torch.float32),
}
