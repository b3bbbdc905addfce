"""Large draws against the fastest sources of noise, mkl_random and JAX.

Each recipe serves NumPy and JAX alike. mkl_random draws only float64, and only on x86.
"""

import importlib.util
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy import special

from benchmarks.harness.rows import Call, HostPeer, Row, Setup, Speed
from benchmarks.topics import copulas, distributions, haar, paths, spheres, wishart
from torchsamp import distributions as laws
from torchsamp import matrices, processes

Recipe = Callable[[Any], Any]  # from a library's functions to a batch of draws


def sphere(lib: Any) -> Any:
    noise = lib.normal((spheres.DRAWS, spheres.DIM))
    noise /= lib.np.sqrt(lib.np.einsum("ij,ij->i", noise, noise))[:, None]
    return noise


def brownian(lib: Any) -> Any:
    steps = lib.normal((10_000, 1000))
    steps *= lib.array(np.diff(np.linspace(0, 1, 1000) ** 2, prepend=0) ** 0.5)
    return steps.cumsum(1)


def copula(lib: Any) -> Any:
    return lib.ndtr(lib.normal((copulas.DRAWS, copulas.DIM)) @ lib.array(copulas.ROOT.T))


def normal(lib: Any) -> Any:
    root = lib.array(np.linalg.cholesky(distributions.COVARIANCE).T)
    draws = lib.normal((distributions.ROWS_DRAWN, 64)) @ root
    draws += lib.array(distributions.LOC)
    return draws


def bartlett(count: int, size: int, lib: Any) -> Any:
    chi = (2 * lib.gamma(size + 2 - np.arange(size) / 2, (count, size))) ** 0.5
    factors = lib.np.tril(lib.normal((count, size, size)), -1)
    factors = lib.array(np.linalg.cholesky(wishart.scale(size))) @ lib.with_diagonal(factors, chi)
    return factors @ factors.mT


def orthogonal(lib: Any) -> Any:
    q, r = lib.np.linalg.qr(lib.normal((2000, 32, 32)))
    q *= lib.np.sign(r.diagonal(0, 1, 2))[:, None]
    return q


def by_mkl(recipe: Recipe) -> Call:
    import mkl_random

    def with_diagonal(matrices: Any, values: Any) -> Any:
        np.einsum("nii->ni", matrices)[:] = values
        return matrices

    source = mkl_random.MKLRandomState(0, brng="SFMT19937")
    functions = {
        "np": np,
        "array": np.asarray,
        "ndtr": special.ndtr,
        "with_diagonal": with_diagonal,
    }

    def gamma(
        concentrations: Any, shape: tuple[int, int]
    ) -> Any:  # it is fastest for one at a time
        return np.stack([source.standard_gamma(each, shape[0]) for each in concentrations], 1)

    return partial(recipe, SimpleNamespace(normal=source.standard_normal, gamma=gamma, **functions))


def by_jax(recipe: Recipe, bits: str, dtype: torch.dtype, device: torch.device) -> Call:
    import jax  # Slow, and only these rows need it.

    jax.config.update("jax_enable_x64", dtype == torch.float64)

    def draw(key: Any) -> Any:
        keys = iter(jax.random.split(key))
        lib = SimpleNamespace(
            np=jax.numpy,
            array=jax.numpy.asarray,
            ndtr=jax.scipy.special.ndtr,
            with_diagonal=lambda matrices, values: matrices + jax.vmap(jax.numpy.diag)(values),
            normal=lambda shape: jax.random.normal(next(keys), shape),
            gamma=lambda a, shape: jax.random.gamma(next(keys), a, shape),
        )
        return recipe(lib)

    key = jax.random.key(0, impl=bits)
    compiled = jax.jit(draw).lower(key).compile()
    return lambda: compiled(key).block_until_ready()


def peers(recipe: Recipe) -> dict[str, Setup]:
    found: dict[str, Setup] = {
        "JAX": partial(by_jax, recipe, "threefry2x32"),
        "JAX with rbg": partial(by_jax, recipe, "unsafe_rbg"),
    }
    if importlib.util.find_spec("mkl_random"):
        found["mkl_random"] = HostPeer(partial(by_mkl, recipe))
    return found


DRAWS: dict[str, tuple[Setup, Recipe]] = {
    "Uniform sphere, 100,000 x 64": (spheres.sphere, sphere),
    "Brownian motion, 10,000 x 1,000": (
        paths.paths(processes.brownian_motion, 10_000, 1000),
        brownian,
    ),
    "Gaussian copula, 200,000 x 10": (copulas.ours(*copulas.LAWS["Gaussian"]), copula),
    "Multivariate normal, 100,000 x 64": (
        distributions.draws(
            laws, "MultivariateNormal", distributions.LAWS["MultivariateNormal"], 100_000
        ),
        normal,
    ),
    **{
        f"Wishart, {count:,} x {size}": (
            wishart.torch_draws(wishart.with_df(matrices.Wishart), count, size),
            partial(bartlett, count, size),
        )
        for count, size in [(10_000, 16), (500, 128)]
    },
    "Orthogonal, 2,000 x 32": (haar.ours(matrices.orthogonal, 2000, 32), orthogonal),
}

TITLE = "The fastest noise"
PACKAGES = ["jax", "mkl_random"]
ROWS: list[Row] = [Speed(name, ours, peers(recipe)) for name, (ours, recipe) in DRAWS.items()]
