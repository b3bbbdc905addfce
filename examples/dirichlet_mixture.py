"""Find clusters without being told how many, with a Dirichlet-process Gaussian mixture."""

from pathlib import Path

import torch
from torch import Tensor

import torchsamp as ts
from examples.command_line import non_negative_int, positive_int, run
from examples.plotting import new_figure, picture_parser, save_figure

SIZES = (120, 90, 60, 30)
MEANS = ((-3.0, 2.0), (3.0, 2.5), (1.0, -3.0), (-4.5, -3.5))
COVARIANCES = (
    ((1.2, 0.7), (0.7, 0.8)),
    ((0.6, -0.5), (-0.5, 1.3)),
    ((1.6, 0.2), (0.2, 0.3)),
    ((0.3, 0.0), (0.0, 0.3)),
)


def simulate(generator: torch.Generator) -> Tensor:
    clusters = [
        ts.distributions.MultivariateNormal(mean, covariance).sample(size, generator=generator)
        for size, mean, covariance in zip(SIZES, MEANS, COVARIANCES, strict=True)
    ]
    return torch.cat(clusters)  # (points, 2)


def plot(
    data: Tensor, labels: Tensor, posterior: ts.processes.MixturePosterior, path: Path
) -> None:
    figure, (left, right) = new_figure(9, 4, ncols=2, width_ratios=(3, 2))
    x, y = (torch.linspace(column.min() - 1, column.max() + 1, 60) for column in data.T)
    density = posterior.predictive_log_prob(torch.cartesian_prod(x, y)).view(60, 60).exp()
    levels = density.max() * torch.tensor([0.02, 0.1, 0.3, 0.7])
    left.contour(x, y, density.T, levels.tolist(), colors="grey", linewidths=0.7)
    left.scatter(*data.T.numpy(), c=[f"C{label}" for label in labels.tolist()], s=10)
    left.set(title="Clusters found, and the predictive density", xlabel="x1", ylabel="x2")
    counts, frequencies = posterior.num_clusters.unique(return_counts=True)
    right.bar(counts.numpy(), (frequencies / frequencies.sum()).numpy(), color="steelblue")
    right.set(title="Number of clusters", xticks=counts.tolist(), ylabel="posterior probability")
    save_figure(figure, path)


def main(arguments: list[str] | None = None) -> None:
    parser = picture_parser("dirichlet_mixture", __doc__)
    add = parser.add_argument
    add("--draws", type=positive_int, default=200, help="per chain (default: %(default)s)")
    add("--thin", type=positive_int, default=10, help="sweeps per draw (default: %(default)s)")
    add("--warmup", type=non_negative_int, default=500, help="sweeps (default: %(default)s)")
    add("--seed", type=non_negative_int, default=0, help="(default: %(default)s)")
    options = parser.parse_args(arguments)
    if options.draws < 10:
        parser.error(f"--draws must be at least 10 to check convergence, got {options.draws}")

    generator = torch.Generator().manual_seed(options.seed)
    data = simulate(generator)
    # Clusters of covariance near the identity, whose means lie several times further apart.
    base = ts.matrices.NormalInverseWishart(data.mean(0), 0.05, 5.0, 2 * torch.eye(2))
    posterior = ts.processes.dirichlet_mixture_posterior(
        data,
        ts.distributions.Gamma(1.0, 1.0),
        base,
        options.draws,
        warmup=options.warmup,
        thin=options.thin,
        progress=True,
        generator=generator,
    )
    labels = posterior.partition()  # (points,)
    print("true sizes: ", *SIZES)
    print("found sizes:", *labels.bincount().tolist())
    print(f"concentration: {posterior.concentration.mean():.2f}")
    print(f"R-hat of the number of clusters: {ts.stats.rhat(posterior.num_clusters):.3f}")
    print(f"truncation error: {posterior.truncation_error.mean():.1e}")
    plot(data, labels, posterior, options.output)


if __name__ == "__main__":
    run(main)
