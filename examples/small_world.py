"""A few rewired edges shorten the paths of a ring lattice long before its clustering is lost."""

from pathlib import Path

import torch
from torch import Tensor

from examples.command_line import non_negative_int, positive_int, run
from examples.plotting import new_figure, picture_parser, save_figure
from torchsamp import graphs

NUM_SOURCES = 10


def measure(graph: graphs.Graph, generator: torch.Generator) -> Tensor:
    """The mean transitivity and path length of a batch."""
    lengths = graphs.average_shortest_path_length(
        graph,
        num_sources=min(NUM_SOURCES, graph.nodes_per_graph),
        disconnected="reachable",  # rewiring can cut a few nodes off
        generator=generator,
    )
    return torch.stack([graphs.transitivity(graph).mean(), lengths.mean()])


def plot(chances: Tensor, curves: Tensor, title: str, path: Path) -> None:
    figure, axis = new_figure(6, 3.8)
    clustering, length = curves.T.numpy()
    axis.semilogx(chances.numpy(), clustering, "s-", color="steelblue", label="transitivity")
    axis.semilogx(chances.numpy(), length, "o-", color="crimson", label="average path length")
    axis.set(xlabel="rewiring probability", ylabel="relative to the ring lattice", ylim=(0, 1.05))
    axis.set_title(title, fontsize=11)
    axis.legend(frameon=False, loc="lower left")
    save_figure(figure, path)


def main(arguments: list[str] | None = None) -> None:
    parser = picture_parser("small_world", __doc__)
    add = parser.add_argument
    add("--nodes", type=positive_int, default=1000, help="per graph (default: %(default)s)")
    add("--degree", type=positive_int, default=10, help="in the lattice (default: %(default)s)")
    add("--graphs", type=positive_int, default=100, help="per point (default: %(default)s)")
    add("--seed", type=non_negative_int, default=0, help="(default: %(default)s)")
    options = parser.parse_args(arguments)
    nodes, degree = options.nodes, options.degree
    if degree % 2 or not 4 <= degree < nodes:
        parser.error(f"--degree must be even, at least 4 and below --nodes, got {degree}")

    generator = torch.Generator().manual_seed(options.seed)
    chances, rows = [0.0, *torch.logspace(-4, 0, 13).tolist()], []
    print(f"{'rewiring':>10}{'transitivity':>14}{'path length':>13}")
    for chance in chances:
        batch = graphs.watts_strogatz(nodes, degree, chance, (options.graphs,), generator=generator)
        rows.append(measure(batch, generator))
        print(f"{chance:>10.4f}{rows[-1][0]:>14.4f}{rows[-1][1]:>13.3f}")
    title = f"Watts-Strogatz graphs of {nodes:,} nodes and mean degree {degree}"
    plot(torch.tensor(chances[1:]), torch.stack(rows[1:]) / rows[0], title, options.output)


if __name__ == "__main__":
    run(main)
