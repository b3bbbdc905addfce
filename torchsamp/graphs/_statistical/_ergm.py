"""Exponential random graph models, as a Gibbs kernel over adjacency matrices."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsamp import mcmc
from torchsamp._core.arguments.checks import (
    Shape,
    check_cost,
    check_finite,
    check_int,
    check_shape,
    check_square,
    check_values,
    check_vector,
)
from torchsamp._core.arguments.parameters import TensorLike, as_parameters, as_tensor
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.laws.following import FollowsParameters, argument, derived
from torchsamp._core.random.noise import Generator, uniform
from torchsamp.graphs._graph import Graph
from torchsamp.graphs._statistical._structure import check_simple
from torchsamp.graphs._statistical._terms import Term


class ERGM(FollowsParameters, mcmc.Kernel):
    r"""An exponential random graph model on simple undirected graphs.

    .. math:: P(G) \propto \exp \sum_k \theta_k s_k(G)

    It is a kernel for `torchsamp.mcmc.sample`, whose position is a boolean adjacency matrix per
    chain. One step is a Gibbs sweep: each pair of nodes in turn is linked with probability
    :math:`\operatorname{sigmoid}(\sum_k \theta_k \Delta_k)`, where :math:`\Delta_k` is what that
    edge would add to :math:`s_k`. See
    `Frank and Strauss (1986) <https://doi.org/10.1080/01621459.1986.10478342>`__ and
    `Snijders (2002) <https://www.cmu.edu/joss/content/articles/volume3/Snijders.pdf>`__.

    Draws come from Markov chains and follow the law only once those have mixed. With positive
    coefficients on stars or triangles the law is often degenerate, nearly empty or nearly complete,
    and a chain can stay at one extreme: compare chains started from both.

    Args:
        num_nodes: n.
        terms: The statistics :math:`s_k`.
        coefficients: :math:`\theta`, of shape ``(..., len(terms))``. As a kernel it takes one
            vector, or one for each chain.

    Example:
        >>> Term = ts.graphs.Term
        >>> model = ts.graphs.ERGM(8, [Term.edges(), Term.shared_partners(0.5)], [-2.0, 0.4])
        >>> model.statistics(model.sample((100,), num_sweeps=10)).shape
        torch.Size([100, 2])
    """

    _read_at_each_call = ("coefficients",)

    num_nodes: int = argument()
    terms: tuple[Term, ...] = argument()
    coefficients: Tensor = argument()
    batch_shape: torch.Size = derived()

    def __init__(self, num_nodes: int, terms: Sequence[Term], coefficients: TensorLike) -> None:
        self._follow(True, num_nodes=num_nodes, terms=terms, coefficients=coefficients)

    def _build(self, num_nodes: int, terms: Sequence[Term], coefficients: TensorLike) -> None:
        self.num_nodes = check_int("num_nodes", num_nodes, 1)
        if not (isinstance(terms, Sequence) and terms and all(isinstance(t, Term) for t in terms)):
            raise TypeError(f"terms must be a non-empty list of Term objects, got {terms!r:.80}")
        self.terms = tuple(terms)
        (self.coefficients,), self._placement = as_parameters(coefficients=coefficients)
        check_vector("coefficients", self.coefficients, len(terms))
        check_finite("coefficients", self.coefficients)
        self.batch_shape = self.coefficients.shape[:-1]

    def statistics(self, graph: Graph | Tensor) -> Tensor:
        """The terms' values, ``(..., len(terms))``, for graphs or adjacency matrices.

        They are float32 for half-precision coefficients, since counts would overflow.
        """
        model = self._current()
        adjacency = model._adjacency("graph", graph).to(model._placement.working)
        flat = adjacency.reshape(-1, model.num_nodes, model.num_nodes)
        with no_autocast(flat.device):
            values = torch.stack([term.statistic(flat) for term in model.terms], -1)
        return values.view(*adjacency.shape[:-2], len(model.terms))

    def sample(
        self,
        sample_shape: Shape = (),
        *,
        num_sweeps: int,
        initial: Graph | Tensor | None = None,
        progress: bool = False,
        generator: Generator = None,
        max_pairs: float = 1e9,
    ) -> Graph:
        """The last graphs of independent chains, a batch of ``sample_shape + batch_shape``.

        Args:
            sample_shape: How many chains to run for each vector of coefficients.
            num_sweeps: How often each chain redraws every pair. No number suits all models.
            initial: Graphs or adjacency matrices that broadcast to the result; by default empty.
            progress: Whether to show a progress bar.
            generator: The source of all randomness; by default the global stream.
            max_pairs: Refuse chains whose adjacency matrices hold more entries in all.
        """
        model = self._current()
        shape, size = check_shape(sample_shape) + model.batch_shape, model.num_nodes
        num_sweeps = check_int("num_sweeps", num_sweeps, 1)
        check_cost("pairs of nodes", shape.numel() * size**2, "max_pairs", max_pairs)
        if initial is None:
            start = torch.zeros((), dtype=torch.bool, device=model._placement.device)
        else:
            start = model._adjacency("initial", initial)
        try:
            start = start.expand(*shape, size, size)
        except RuntimeError:
            raise ValueError(
                f"initial must have a batch shape that broadcasts to {tuple(shape)}, "
                f"got {tuple(start.shape[:-2])}"
            ) from None
        if not shape.numel():
            return Graph.from_dense(start)
        per_chain = model.coefficients.expand(*shape, -1).reshape(-1, len(model.terms))
        result = mcmc.sample(
            ERGM(size, model.terms, per_chain),
            start.reshape(-1, size, size),
            0,
            warmup=num_sweeps,
            progress=progress,
            generator=generator,
        )
        if result.interrupted:  # chains that stopped early may not have mixed, so return nothing
            raise KeyboardInterrupt
        return Graph.from_dense(result.final_state.position.reshape(start.shape))

    def init(self, position: Tensor) -> mcmc.State:
        """The state of chains that start at adjacency matrices of shape ``(chains, n, n)``."""
        model = self._current()
        adjacency = model._adjacency("initial", position)
        if adjacency.dim() != 3:
            raise ValueError(
                f"initial must have shape (chains, n, n), got {tuple(adjacency.shape)}"
            )
        if model.batch_shape not in ((), (1,), adjacency.shape[:1]):
            raise ValueError(
                f"coefficients must be one vector or one for each of {len(adjacency)} chains, "
                f"got shape {tuple(model.coefficients.shape)}"
            )
        check_finite("the statistics of initial", model.statistics(adjacency))
        return mcmc.State(adjacency)

    @torch.no_grad()
    def step(
        self, state: mcmc.State, *, generator: Generator = None
    ) -> tuple[mcmc.State, mcmc.Transition]:
        """Redraw every pair of every chain once, given the rest of its graph."""
        model = self._current()
        adjacency = state.position.to(model._placement.working, copy=True)
        chains, size = len(adjacency), model.num_nodes
        coefficients = model.coefficients.unbind(-1)
        with no_autocast(adjacency.device):
            for i in range(size - 1):
                # Logistic noise plus the log odds is positive with probability sigmoid(log odds).
                margins = uniform((size - 1 - i, chains), adjacency, generator).logit()
                for j, margin in enumerate(margins, i + 1):
                    upper, lower = adjacency[:, i, j].zero_(), adjacency[:, j, i].zero_()
                    for term, coefficient in zip(model.terms, coefficients, strict=True):
                        margin.addcmul_(term.change(adjacency, i, j), coefficient)
                    lower.copy_(upper.copy_(margin > 0))
                check_values("the terms' changes", margins, ~margins.isnan(), "numbers")
        accepted = adjacency.new_ones(chains, dtype=torch.bool)
        return mcmc.State(adjacency.bool()), mcmc.Transition(accepted)

    def _adjacency(self, name: str, graph: Graph | Tensor) -> Tensor:
        """Boolean matrices ``(..., n, n)`` of simple undirected graphs."""
        if isinstance(graph, Graph):
            check_simple(graph, self.num_nodes, directed=False)
            return graph.to_dense().to(self._placement.device, torch.bool)
        matrix = as_tensor(name, graph, None, self._placement.device)
        check_square(name, matrix, self.num_nodes)
        check_values(name, matrix, (matrix == 0) | (matrix == 1), "made of 0 and 1")
        check_values(name, matrix, matrix == matrix.mT, "equal to its transpose")
        diagonal = matrix.diagonal(0, -2, -1)
        check_values(f"the diagonal of {name}", diagonal, diagonal == 0, "0")
        return matrix.bool()
