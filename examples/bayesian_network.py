"""A small neural network with a posterior over its weights, and its predictive bands."""

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.distributions import Normal
from torch.func import functional_call

from examples.command_line import non_negative_int, positive_int, run
from examples.plotting import new_figure, picture_parser, save_figure
from torchsamp import mcmc

NOISE, WIDTH, CHAINS = 0.1, 12, 16
Weights = dict[str, Tensor]


def make_data(generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Noisy values of sin(2x), with none between -0.5 and 0.5."""
    side = 0.5 + 1.5 * torch.rand(2, 15, generator=generator)
    x = torch.cat([-side[0], side[1]])
    return x, (2 * x).sin() + NOISE * torch.randn(len(x), generator=generator)


def plot(x: Tensor, y: Tensor, grid: Tensor, bands: Tensor, path: Path) -> None:
    figure, axes = new_figure(7, 3.6)
    for pair, label, alpha in (bands[[0, 4]], "90%", 0.25), (bands[[1, 3]], "50%", 0.4):
        axes.fill_between(grid, *pair, color="steelblue", alpha=alpha, linewidth=0, label=label)
    axes.plot(grid, bands[2], color="steelblue", label="median")
    axes.plot(x, y, ".", color="crimson", label="data")
    axes.set(xlabel="x", ylabel="a new observation")
    axes.legend(ncols=4, loc="upper center")
    save_figure(figure, path)


def main(arguments: list[str] | None = None) -> None:
    parser = picture_parser("bayesian_network", __doc__)
    add = parser.add_argument
    add("--steps", type=positive_int, default=300, help="of warm-up, and again of draws")
    add("--seed", type=non_negative_int, default=0, help="(default: %(default)s)")
    options = parser.parse_args(arguments)

    generator = torch.Generator().manual_seed(options.seed)
    x, y = make_data(generator)
    grid = torch.linspace(-3, 3, 121)
    network = nn.Sequential(nn.Linear(1, WIDTH), nn.Tanh(), nn.Linear(WIDTH, 1))

    def predict(weights: Weights, points: Tensor) -> Tensor:
        return functional_call(network, weights, points[:, None])[:, 0]

    def log_prob(weights: Weights) -> Tensor:  # of one set of weights, with a N(0, 1) prior
        log_prior = -sum(each.square().sum() for each in weights.values()) / 2
        return log_prior + Normal(predict(weights, x), NOISE).log_prob(y).sum()

    start = {
        name: torch.randn(CHAINS, *each.shape, generator=generator)
        for name, each in network.named_parameters()
    }
    # Hidden units can swap places, so chains agree on the curve and never on the weights.
    result = mcmc.sample(
        mcmc.HMC(torch.vmap(log_prob), max_leapfrogs=32),
        start,
        options.steps,
        warmup=options.steps,
        keep=lambda state: {"f": torch.vmap(predict, (0, None))(state.position, grid)},
        generator=generator,
    )
    curves = result.draws["f"].flatten(0, 1)
    observations = curves + NOISE * torch.randn(curves.shape, generator=generator)
    bands = observations.quantile(torch.tensor([0.05, 0.25, 0.5, 0.75, 0.95]), 0)
    print(f"{result}\n{'x':>6}{'5%':>8}{'median':>8}{'95%':>8}")
    for row in torch.stack([grid, bands[0], bands[2], bands[4]], 1)[::20].tolist():
        print("{:>6.1f}{:>8.2f}{:>8.2f}{:>8.2f}".format(*row))
    plot(x, y, grid, bands, options.output)


if __name__ == "__main__":
    run(main)
