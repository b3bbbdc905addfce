"""Seconds per effective draw on eight schools, warm-up included, against BlackJAX and Pyro."""

import itertools
import sys
import time
import timeit
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

from benchmarks.harness.rows import Call, HostPeer, Memory, Row, Setup, Speed
from benchmarks.studies.posterior_models import eight_schools
from torchsamp import mcmc, stats

# Rubin (1981): the estimated effects of coaching in eight schools, and their standard errors.
EFFECTS = [28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0]
ERRORS = [15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0]
WARMUP, DRAWS = 150, 500  # pooled chains tune quickly


def ours(chains: int, draws: int = DRAWS, compile: bool = False) -> Setup:
    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        y, sigma = torch.tensor([EFFECTS, ERRORS], dtype=dtype, device=device)
        model, kernel = eight_schools(y, sigma), partial(mcmc.HMC, compile=compile)
        if compile:
            seconds = partial(
                timeit.timeit, lambda: model.run(kernel, chains, y, 5, warmup=5), number=1
            )
            report_compiling("torchsamp", chains, seconds() - seconds())
        return lambda: model.run(kernel, chains, y, draws, warmup=WARMUP).draws

    return setup


def report_compiling(library: str, chains: int, seconds: float) -> None:
    print(f"{library} compiled for {chains:,} chains in {seconds:.1f} s", file=sys.stderr)


def by_name(draws: Tensor) -> dict[str, Tensor]:
    """From the peers' coordinates: z, mu and log tau."""
    return {"z": draws[..., :8], "mu": draws[..., 8], "tau": draws[..., 9].exp()}


def blackjax_chees(chains: int, mass: str | None) -> Setup:
    """Warm-up and sampling are one compiled program."""

    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        import blackjax  # Slow, and only these rows need it.
        import jax
        import optax

        jax.config.update("jax_enable_x64", dtype == torch.float64)
        jnp = jax.numpy
        y, sigma = jnp.array([EFFECTS, ERRORS])

        def log_prob(x: Any) -> Any:
            z, mu, tau = x[:8], x[8], jnp.exp(x[9])
            squares = (z**2 + ((y - mu - tau * z) / sigma) ** 2).sum()
            return x[9] - 0.5 * (squares + (mu / 5) ** 2) - jnp.log1p((tau / 5) ** 2)

        def run(key: Any) -> Any:
            starting, tuning, drawing = jax.random.split(key, 3)
            start = jax.random.uniform(starting, (chains, 10), minval=-2, maxval=2)
            warmup = blackjax.chees_adaptation(log_prob, chains, mass_matrix_estimation=mass)
            (states, tuned), _ = warmup.run(tuning, start, 0.1, optax.adam(0.25), WARMUP)
            step = jax.vmap(blackjax.dynamic_hmc(log_prob, **tuned).step)

            def advance(states: Any, key: Any) -> Any:
                states, _ = step(jax.random.split(key, chains), states)
                return states, states.position

            return jax.lax.scan(advance, states, jax.random.split(drawing, DRAWS))[1]

        began, seeds = time.perf_counter(), itertools.count()
        compiled = jax.jit(run).lower(jax.random.key(0)).compile()
        report_compiling("BlackJAX", chains, time.perf_counter() - began)
        return lambda: compiled(jax.random.key(next(seeds))).block_until_ready()

    return setup


def pyro_nuts() -> Call:
    model = eight_schools(*torch.tensor([EFFECTS, ERRORS]))

    def potential(parameters: dict[str, Tensor]) -> Tensor:
        return -model.log_prob(by_name(parameters["x"])) - parameters["x"][9]

    def run() -> dict[str, Tensor]:
        # A traced potential spares Pyro its effect handlers, which is its fastest form.
        kernel = NUTS(potential_fn=torch.jit.trace(potential, ({"x": torch.zeros(10)},)))
        start = {"x": torch.empty(10).uniform_(-2, 2)}
        chain = MCMC(kernel, 1000, 500, initial_params=start, disable_progbar=True)
        chain.run()
        return by_name(chain.get_samples(group_by_chain=True)["x"])

    return run


def smallest_ess(draws: Any) -> float:
    if not isinstance(draws, dict):  # JAX's (draws, chains, coordinates)
        draws = by_name(torch.from_numpy(np.array(draws)).transpose(0, 1))
    return min(float(stats.ess_bulk(each).min()) for each in draws.values())


def against_blackjax(chains: int, compile: bool, target: float | None) -> Speed:
    title = f"Eight schools, {chains:,} chains, {'compiled' if compile else 'not compiled'}"
    peers = {
        "BlackJAX ChEES": blackjax_chees(chains, None),
        "BlackJAX ChEES, diagonal mass": blackjax_chees(chains, "diagonal"),
    }
    return Speed(title, ours(chains, compile=compile), peers, at_least=target, work=smallest_ess)


TITLE = "Markov chain Monte Carlo"
PACKAGES = ["blackjax", "jax", "pyro-ppl"]
ROWS: list[Row] = [
    against_blackjax(8192, True, 1),
    against_blackjax(1024, True, 0.5),
    against_blackjax(8192, False, None),
    against_blackjax(1024, False, None),
    Speed(
        "Eight schools, 8,192 chains, against one chain of NUTS",
        ours(8192),
        {"Pyro NUTS": HostPeer(pyro_nuts)},
        at_least=500,
        work=smallest_ess,
    ),
    Memory(
        "HMC, 1,024 chains x 1,000 draws", ours(1024, 1000), at_most_outputs=1, at_most_bytes=8e6
    ),
]
