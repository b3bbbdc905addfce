"""Gaussian paths through f(0) = 1, f(0.4) = 3 and f(1) = 2, and where each kernel puts the peak."""

from pathlib import Path

import torch
from torch import Tensor

from examples.command_line import non_negative_int, positive_int, run
from examples.plotting import new_figure, picture_parser, save_figure
from torchsamp.processes import Exponential, GaussianProcess, Matern, SquaredExponential

X, Y = [0.0, 0.4, 1.0], [1.0, 3.0, 2.0]
LENGTHSCALE, MEAN = 0.3, 2.0
KERNELS = {
    "Exponential": Exponential(LENGTHSCALE),
    "Matern 3/2": Matern(1.5, LENGTHSCALE),
    "Matern 5/2": Matern(2.5, LENGTHSCALE),
    "Squared exponential": SquaredExponential(LENGTHSCALE),
}
PLOTTED_PATHS = 12


def plot(times: Tensor, paths: dict[str, Tensor], peaks: dict[str, Tensor], path: Path) -> None:
    figure, axes = new_figure(11, 4.8, nrows=2, ncols=len(paths), sharex=True, sharey="row")
    edges = (torch.arange(42) * 10 - 5.5).numpy() / (len(times) - 1)  # ten times in each bin
    for (top, bottom), name in zip(axes.T, paths, strict=True):
        top.plot(times.numpy(), paths[name].T.numpy(), color="steelblue", linewidth=0.6)
        top.plot(X, Y, "o", color="crimson")
        top.set_title(name, fontsize=11)
        bottom.hist(peaks[name].numpy(), edges, density=True, color="steelblue")
        bottom.set_xlabel("x")
    axes[0, 0].set_ylabel("f(x)")
    axes[1, 0].set_ylabel("density of the maximiser")
    save_figure(figure, path)


def main(arguments: list[str] | None = None) -> None:
    parser = picture_parser("gaussian_process", __doc__)
    add = parser.add_argument
    add("--paths", type=positive_int, default=20_000, help="per kernel (default: %(default)s)")
    add("--seed", type=non_negative_int, default=0, help="(default: %(default)s)")
    options = parser.parse_args(arguments)

    times = torch.arange(401, dtype=torch.float64) / 400
    generator = torch.Generator().manual_seed(options.seed)
    print(f"{'maximiser':<20}{'5%':>8}{'median':>8}{'95%':>8}")
    shown, peaks = {}, {}
    for name, kernel in KERNELS.items():
        posterior = GaussianProcess(kernel, MEAN).condition(X, Y)
        paths = posterior.sample(times, (options.paths,), generator=generator)  # (paths, 401)
        shown[name], peaks[name] = paths[:PLOTTED_PATHS].clone(), times[paths.argmax(-1)]
        quantiles = peaks[name].quantile(times.new_tensor([0.05, 0.5, 0.95]))
        print(f"{name:<20}" + "".join(f"{value:>8.3f}" for value in quantiles))
    plot(times, shown, peaks, options.output)


if __name__ == "__main__":
    run(main)
