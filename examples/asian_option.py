"""Price a call on the average of a stock's prices, with its delta by autograd."""

import argparse
import math

import torch
from torch import Tensor

from examples.command_line import (
    available_device,
    non_negative_int,
    positive_float,
    positive_int,
    run,
)
from torchsamp.processes import geometric_brownian_motion


def discounted_payoffs(start: Tensor, options: argparse.Namespace) -> Tensor:
    """One payoff for each entry of ``start``."""
    times = torch.arange(1, options.dates + 1, device=start.device) * options.years / options.dates
    generator = torch.Generator(start.device).manual_seed(options.seed)
    prices = geometric_brownian_motion(
        times, options.rate, options.volatility, start=start, generator=generator
    )  # (paths, dates)
    return math.exp(-options.rate * options.years) * (prices.mean(-1) - options.strike).relu()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m examples.asian_option",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--start", type=positive_float, default=1.0, help="today's price")
    add("--strike", type=positive_float, default=1.1, help="the price the average must beat")
    add("--rate", type=float, default=0.05, help="riskless interest, per year")
    add("--volatility", type=positive_float, default=0.3, help="per square root of a year")
    add("--years", type=positive_float, default=1.0, help="until expiry")
    add("--dates", type=positive_int, default=12, help="evenly spaced prices in the average")
    add("--paths", type=positive_int, default=1_000_000, help="at least 2")
    add("--seed", type=non_negative_int, default=0, help="of the paths")
    add("--device", type=available_device, default="cpu", help="to compute on")
    options = parser.parse_args(arguments)
    if options.paths < 2:
        parser.error(f"--paths must be at least 2 for a standard error, got {options.paths}")
    if not abs(options.rate * options.years) < 50:
        parser.error(f"--rate times --years must be between -50 and 50, got rate {options.rate}")

    # With a start of its own, each path gets its own delta, and so the delta a standard error.
    start = torch.full((options.paths,), options.start, device=options.device, requires_grad=True)
    payoffs = discounted_payoffs(start, options)
    (deltas,) = torch.autograd.grad(payoffs.sum(), start)
    for name, values in {"price": payoffs.detach(), "delta": deltas}.items():
        error = values.std() / math.sqrt(options.paths)
        print(f"{name} {values.mean():.5f}  standard error {error:.5f}")


if __name__ == "__main__":
    run(main)
