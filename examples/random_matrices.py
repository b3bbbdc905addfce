"""Eigenvalue angles of raw QR beside Haar draws, and Wishart spectra against Marchenko-Pastur."""

import math
from pathlib import Path

import torch
from torch import Tensor

from examples.command_line import non_negative_int, positive_int, run
from examples.plotting import new_figure, picture_parser, save_figure
from torchsamp import matrices

RATIO = 0.25  # a Wishart matrix's size over its degrees of freedom
EDGES = ((1 - math.sqrt(RATIO)) ** 2, (1 + math.sqrt(RATIO)) ** 2)


def marchenko_pastur(x: Tensor) -> Tensor:
    return ((x - EDGES[0]) * (EDGES[1] - x)).clamp(min=0).sqrt() / (2 * math.pi * RATIO * x)


def plot(angles: dict[str, Tensor], spectrum: Tensor, path: Path) -> None:
    figure, axes = new_figure(10, 3.2, ncols=3)
    for axis, (name, values) in zip(axes[:2], angles.items(), strict=True):
        axis.hist(values.flatten().numpy(), bins=50, density=True, color="steelblue")
        axis.axhline(1 / (2 * math.pi), color="crimson", label="uniform")
        axis.set(title=name, xlabel="eigenvalue angle")
    axes[1].sharey(axes[0])
    axes[0].set_ylabel("density")
    axes[1].legend(loc="lower right")
    grid = torch.linspace(*EDGES, 300)
    axes[2].hist(spectrum.flatten().numpy(), bins=50, density=True, color="steelblue")
    axes[2].plot(grid, marchenko_pastur(grid), color="crimson", label="Marchenko-Pastur")
    axes[2].set(title="Wishart / df", xlabel="eigenvalue")
    axes[2].legend()
    save_figure(figure, path)


def main(arguments: list[str] | None = None) -> None:
    parser = picture_parser("random_matrices", __doc__)
    add = parser.add_argument
    add("--size", type=positive_int, default=50, help="of each matrix (default: %(default)s)")
    add("--draws", type=positive_int, default=500, help="of each kind (default: %(default)s)")
    add("--seed", type=non_negative_int, default=0, help="(default: %(default)s)")
    options = parser.parse_args(arguments)
    n, draws = options.size, options.draws
    generator = torch.Generator().manual_seed(options.seed)

    gaussian = torch.randn(draws, n, n, dtype=torch.complex64, generator=generator)
    unitaries = {
        "Raw QR": torch.linalg.qr(gaussian).Q,
        "Haar": matrices.unitary(n, (draws,), generator=generator),
    }
    angles = {name: torch.linalg.eigvals(u).angle() for name, u in unitaries.items()}  # (draws, n)
    for name, values in angles.items():
        share = (values.abs() < math.pi / 4).float().mean()
        print(f"{name}: angles within pi/4 of 0 (uniform gives 25%): {share:.1%}")

    df = n / RATIO
    wishart = matrices.Wishart(df, torch.eye(n)).sample((draws,), generator=generator)
    spectrum = torch.linalg.eigvalsh(wishart / df)  # (draws, n)
    inside = ((spectrum > EDGES[0]) & (spectrum < EDGES[1])).float().mean()
    print(f"Wishart: eigenvalues between the Marchenko-Pastur edges: {inside:.1%}")
    plot(angles, spectrum, options.output)


if __name__ == "__main__":
    run(main)
