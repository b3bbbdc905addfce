"""The edge list that every model returns, and its conversions."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import (
    Shape,
    check_cost,
    check_flag,
    check_int,
    check_shape,
    check_tensor,
    check_values,
)
from torchsamp._core.arguments.parameters import Device, TensorLike, as_tensor

MAX_EDGES = 1e8  # 3.2 GB when undirected


class Graph:
    """A graph, or a batch of graphs of one size, as an edge list in PyTorch Geometric's layout.

    Every undirected edge appears once in each direction. That holds for a loop too, which thus
    appears twice and adds 2 to its node's degree. The columns are in no particular order.

    A batch is one disjoint union: graph ``g``, counted in row-major order over ``batch_shape``,
    has the nodes from ``g * nodes_per_graph`` on. It is indexed and iterated like a tensor of
    shape ``batch_shape``.

    Args:
        edge_index: Integers of shape ``(2, E)``: the source and the target of each edge.
        num_nodes: The number of nodes in all graphs together.
        directed: Whether the edges have a direction.
        batch_shape: The shape of the batch; ``()`` is a single graph.

    Attributes:
        nodes_per_graph: The number of nodes in each graph.

    Example:
        >>> path = Graph(torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]]), 3)
        >>> path
        Graph(num_nodes=3, num_edges=2, directed=False, batch_shape=())
        >>> path.to_dense()
        tensor([[0., 1., 0.],
                [1., 0., 1.],
                [0., 1., 0.]])
    """

    edge_index: Tensor
    nodes_per_graph: int
    directed: bool
    batch_shape: torch.Size

    def __init__(
        self,
        edge_index: TensorLike,
        num_nodes: int,
        *,
        directed: bool = False,
        batch_shape: Shape = (),
    ) -> None:
        edge_index = as_tensor("edge_index", edge_index, None, None)
        edge_index = edge_index if edge_index.numel() else edge_index.long()
        check_tensor("edge_index", edge_index, floating=False)
        if edge_index.dim() != 2 or len(edge_index) != 2:
            hint = "; transpose a list of pairs" if edge_index.shape[1:] == (2,) else ""
            raise ValueError(
                f"edge_index must have shape (2, E), got {tuple(edge_index.shape)}{hint}"
            )
        num_nodes = check_int("num_nodes", num_nodes, 0, 2**63 - 1)
        self.edge_index = edge_index.long()
        self.directed = check_flag("directed", directed)
        self.batch_shape = check_shape(batch_shape, "batch_shape")
        self.nodes_per_graph = num_nodes // max(self.num_graphs, 1)
        if self.num_nodes != num_nodes:
            raise ValueError(
                f"num_nodes must be a multiple of the {self.num_graphs} graphs in batch_shape, "
                f"got {num_nodes}"
            )
        self._check_edges()

    @classmethod
    def _trusted(
        cls, edge_index: Tensor, nodes_per_graph: int, directed: bool, batch_shape: torch.Size
    ) -> "Graph":
        """Skip the checks, which cost two sorts, for edges that are valid by construction."""
        graph = cls.__new__(cls)
        graph.edge_index, graph.nodes_per_graph = edge_index, nodes_per_graph
        graph.directed, graph.batch_shape = directed, batch_shape
        return graph

    def _check_edges(self) -> None:
        edges, total = self.edge_index, self.num_nodes
        check_values("edge_index", edges, (edges >= 0) & (edges < total), f"in [0, {total})")
        source, target = edges
        if self.num_graphs > 1 and len(source):
            within = source // self.nodes_per_graph == target // self.nodes_per_graph
            check_values("each target in edge_index", target, within, "in its source's graph")
        if not self.directed:
            # Beyond 3e9 nodes these keys overflow, but a valid list still passes the comparison.
            forward, backward = source * total + target, target * total + source
            loops = source[source == target].unique(return_counts=True)[1]
            if not torch.equal(forward.sort().values, backward.sort().values) or (loops % 2).any():
                raise ValueError(
                    "edge_index must list every undirected edge in both directions, and so a loop "
                    "twice; append edge_index.flip(0) or pass directed=True"
                )

    @property
    def num_graphs(self) -> int:
        """The number of graphs in the batch."""
        return math.prod(self.batch_shape)

    @property
    def num_nodes(self) -> int:
        """The number of nodes in all graphs together."""
        return self.num_graphs * self.nodes_per_graph

    @property
    def num_edges(self) -> int:
        """The number of edges in all graphs together, an undirected one counted once."""
        return self.edge_index.shape[1] // (1 if self.directed else 2)

    @property
    def device(self) -> torch.device:
        """Where the edges are."""
        return self.edge_index.device

    @property
    def batch(self) -> Tensor:
        """The graph of each node, of shape ``(num_nodes,)``."""
        graphs = torch.arange(self.num_graphs, device=self.device)
        return graphs.repeat_interleave(self.nodes_per_graph)

    def __repr__(self) -> str:
        return (
            f"Graph(num_nodes={self.num_nodes}, num_edges={self.num_edges}, "
            f"directed={self.directed}, batch_shape={tuple(self.batch_shape)})"
        )

    def __bool__(self) -> bool:
        return True  # otherwise `if graph:` calls __len__, which raises for a single graph

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("a single graph has no length; see num_nodes and num_edges")
        return self.batch_shape[0]

    def __iter__(self) -> Iterator["Graph"]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> "Graph":
        if not self.batch_shape and isinstance(index, (int, slice)):
            raise IndexError("a single graph has no batch axis to index; see edge_index")
        numbers, columns, bounds = self._by_graph
        chosen = numbers[index]
        graphs = chosen.flatten()
        starts = bounds[graphs]
        counts = bounds[graphs + 1] - starts
        owner = torch.repeat_interleave(counts)
        places = (starts + counts - counts.cumsum(0))[owner]
        places += torch.arange(len(owner), device=self.device)
        edges = self.edge_index[:, columns[places]] + (owner - graphs[owner]) * self.nodes_per_graph
        return self._trusted(edges, self.nodes_per_graph, self.directed, chosen.shape)

    @functools.cached_property
    def _by_graph(self) -> tuple[Tensor, Tensor, Tensor]:
        """The batch of graph numbers, the edge columns sorted by graph, and each graph's offset."""
        owners, columns = (self.edge_index[0] // max(self.nodes_per_graph, 1)).sort(stable=True)
        numbers = torch.arange(self.num_graphs + 1, device=self.device)
        return numbers[:-1].view(self.batch_shape), columns, torch.searchsorted(owners, numbers)

    def to(self, device: Device) -> "Graph":
        """The same graph on ``device``."""
        edges = self.edge_index.to(device=device)
        return self._trusted(edges, self.nodes_per_graph, self.directed, self.batch_shape)

    def to_dense(self, dtype: torch.dtype | None = None, *, max_elements: float = 2**30) -> Tensor:
        """Adjacency matrices of shape ``batch_shape + (n, n)``, for n nodes per graph.

        Entry (i, j) counts the edges from i to j.

        Args:
            dtype: That of the result; torch's default if not given.
            max_elements: The largest result to allocate.
        """
        n = self.nodes_per_graph
        check_cost("matrix entries", self.num_nodes * n, "max_elements", max_elements)
        self._check_counts_fit(dtype)
        source, target = self.edge_index
        rows = torch.zeros(self.num_nodes, n, dtype=dtype, device=self.device)
        rows.index_put_((source, target % max(n, 1)), rows.new_ones(()), accumulate=True)
        return rows.view(*self.batch_shape, n, n)

    def to_sparse(self, dtype: torch.dtype | None = None) -> Tensor:
        """The coalesced COO adjacency matrix, of shape ``(num_nodes, num_nodes)``.

        For a batch it is block-diagonal, so one matrix product passes messages in all its graphs.
        """
        self._check_counts_fit(dtype)
        ones = torch.ones(self.edge_index.shape[1], dtype=dtype, device=self.device)
        shape = (self.num_nodes, self.num_nodes)
        return torch.sparse_coo_tensor(
            self.edge_index, ones, shape, device=self.device, check_invariants=False
        ).coalesce()

    def _check_counts_fit(self, dtype: torch.dtype | None) -> None:
        """Refuse a dtype too narrow to count the copies of a repeated edge exactly."""
        dtype = torch.empty(0, dtype=dtype).dtype
        if dtype == torch.bool or dtype.itemsize > 2:
            return
        max_exact = (
            2 / torch.finfo(dtype).eps if dtype.is_floating_point else torch.iinfo(dtype).max
        )
        if self.edge_index.shape[1] > max_exact:
            source, target = self.edge_index
            most = int((source * self.num_nodes + target).unique(return_counts=True)[1].max())
            if most > max_exact:
                raise ValueError(
                    f"dtype must hold an entry of {most}, got {dtype}, "
                    f"which counts to {max_exact:.0f}"
                )

    def to_networkx(self) -> Any:
        """A NetworkX ``Graph`` or ``DiGraph``, or their multigraph if an edge is repeated.

        A batch becomes its disjoint union. NetworkX must be installed.
        """
        import networkx

        source, target = edges = self.edge_index.cpu()
        if not self.directed:
            loops = source[source == target].sort().values[::2]
            edges = torch.cat([edges[:, source < target], loops.expand(2, -1)], 1)
        pairs = list(zip(*edges.tolist(), strict=True))
        if len(set(pairs)) < len(pairs):
            graph = networkx.MultiDiGraph() if self.directed else networkx.MultiGraph()
        else:
            graph = networkx.DiGraph() if self.directed else networkx.Graph()
        graph.add_nodes_from(range(self.num_nodes))
        graph.add_edges_from(pairs)
        return graph

    @classmethod
    def from_dense(
        cls, adjacency: TensorLike, directed: bool = False, *, max_edges: float = MAX_EDGES
    ) -> "Graph":
        """The inverse of `to_dense`.

        Args:
            adjacency: Booleans or edge counts of shape ``(..., n, n)``. Unless ``directed``, they
                are symmetric and the diagonal has 2 for each loop.
            directed: Whether the edges have a direction.
            max_edges: The largest number of edges that counts above 1 may expand to.
        """
        check_flag("directed", directed)
        device = adjacency.device if isinstance(adjacency, Tensor) else None
        matrix = as_tensor("adjacency", adjacency, None, device).detach()
        if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"adjacency must have shape (..., n, n), got {tuple(matrix.shape)}")
        n, rows = matrix.shape[-1], matrix.flatten(0, -2)
        source, column = rows.nonzero(as_tuple=True)
        entries = rows[source, column]
        counts = entries.long()
        whole = (counts > 0) & (counts == entries)
        check_values("adjacency", entries, whole, "booleans or counts of edges")
        target = source - source % max(n, 1) + column
        if not directed:
            mirrored = entries == rows[target, source % max(n, 1)]
            check_values("adjacency", entries, mirrored, "symmetric unless directed=True")
            even = (source != target) | (counts % 2 == 0)
            check_values("the diagonal of adjacency", entries, even, "2 per undirected loop")
        edges = torch.stack([source, target])
        if (counts > 1).any():
            total = float(counts.float().sum()) / (1 if directed else 2)
            check_cost("edges", total, "max_edges", max_edges)
            edges = edges.repeat_interleave(counts, dim=1)
        return cls._trusted(edges, n, directed, matrix.shape[:-2])

    @classmethod
    def from_networkx(cls, graph: Any, *, device: Device = None) -> "Graph":
        """Any NetworkX graph, without its attributes. Node i is ``list(graph)[i]``."""
        import networkx

        if not isinstance(graph, networkx.Graph):
            raise TypeError(f"graph must be a NetworkX graph, got {type(graph).__name__}")
        number = {node: place for place, node in enumerate(graph)}
        pairs = [(number[source], number[target]) for source, target in graph.edges()]
        edges = torch.tensor(pairs, dtype=torch.int64, device=device).view(-1, 2).T.contiguous()
        if not graph.is_directed():
            edges = torch.cat([edges, edges.flip(0)], 1)
        return cls._trusted(edges, len(number), graph.is_directed(), torch.Size())
