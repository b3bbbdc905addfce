"""Three copulas with one Kendall's tau, and how often each lets two assets crash together."""

import argparse
import math
from pathlib import Path

import torch
from torch import Tensor

from examples.command_line import non_negative_int, positive_int, run
from examples.plotting import new_figure, picture_parser, save_figure
from torchsamp import copulas

PLOTTED_DRAWS = 4000


def fraction(text: str) -> float:
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"must be above 0 and below 1, got {text!r}")
    return float(text)


def plot(returns: dict[str, Tensor], chances: dict[str, float], crash: float, path: Path) -> None:
    figure, axes = new_figure(9, 3.2, ncols=len(returns), sharex=True, sharey=True)
    for axis, (name, draws) in zip(axes, returns.items(), strict=True):
        points = draws[:PLOTTED_DRAWS]
        both = (points < crash).all(-1)
        axis.plot(*points[~both].T.numpy(), ".", markersize=2, color="steelblue")
        axis.plot(*points[both].T.numpy(), ".", markersize=4, color="crimson")
        axis.plot([-5, crash, crash], [crash, crash, -5], color="crimson", linewidth=0.8)
        axis.set(xlim=(-4.5, 4.5), ylim=(-4.5, 4.5), xlabel="first return")
        axis.set_title(f"{name}: both crash {chances[name]:.2%}", fontsize=11)
    axes[0].set_ylabel("second return")
    save_figure(figure, path)


def main(arguments: list[str] | None = None) -> None:
    parser = picture_parser("copula_tails", __doc__)
    add = parser.add_argument
    add("--tau", type=fraction, default=0.5, help="Kendall's tau (default: %(default)s)")
    add("--level", type=fraction, default=0.01, help="one crash's chance (default: %(default)s)")
    add("--draws", type=positive_int, default=1_000_000, help="per copula (default: %(default)s)")
    add("--seed", type=non_negative_int, default=0, help="(default: %(default)s)")
    options = parser.parse_args(arguments)

    families = {
        "Gaussian": copulas.GaussianCopula.from_kendall_tau(options.tau),
        "t, df 4": copulas.StudentTCopula.from_kendall_tau(options.tau, df=4),
        "Clayton": copulas.ClaytonCopula.from_kendall_tau(options.tau),
    }
    margins = [torch.distributions.Normal(0.0, 1.0)] * 2
    crash = torch.special.ndtri(torch.tensor(options.level)).item()
    generator = torch.Generator().manual_seed(options.seed)

    print(f"{'copula':<12}{'both crash':>12}{'std. error':>12}{'second, given first':>22}")
    print(f"{'independent':<12}{options.level**2:>12.3%}{'':>12}{options.level:>22.1%}")
    returns, chances = {}, {}
    for name, copula in families.items():
        joint = copulas.JointDistribution(copula, margins)
        returns[name] = joint.sample((options.draws,), generator=generator)  # (draws, 2)
        chances[name] = chance = (returns[name] < crash).all(-1).sum().item() / options.draws
        error = math.sqrt(chance * (1 - chance) / options.draws)
        print(f"{name:<12}{chance:>12.3%}{error:>12.3%}{chance / options.level:>22.1%}")
    plot(returns, chances, crash, options.output)


if __name__ == "__main__":
    run(main)
