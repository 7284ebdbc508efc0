"""Reading undirected graphs, however they are written."""

import numbers
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchdprox.topology.checks import whole_number
from torchdprox.topology.edges import Edges, distinct_links, metropolis
from torchdprox.topology.matrix_input import nonzero_entries, read_matrix
from torchdprox.topology.spelling import respell, warn_of_lookalikes


class Graph(NamedTuple):
    """Node names in rank order, and the ranks at the two ends of each link."""

    nodes: Sequence[Any]
    first: np.ndarray
    second: np.ndarray

    def edges(self, nodes: Sequence[Any] | None = None) -> Edges:
        """Return the Metropolis matrix, over the larger set `nodes` if given."""
        if nodes is None:
            return metropolis(len(self.nodes), self.first, self.second)
        rank = {node: index for index, node in enumerate(nodes)}
        moved = np.array([rank[node] for node in self.nodes], dtype=np.int64)
        return metropolis(len(nodes), moved[self.first], moved[self.second])


def is_graph(value: Any) -> bool:
    """Tell whether `value` is a networkx or PyG graph."""
    return _is_instance(value, "networkx", "Graph") or _is_pyg(value)


def read_graph(graph: Any) -> Graph:
    """Read a networkx or PyG graph, a list of links, a dict of neighbours or a matrix."""
    if _is_instance(graph, "networkx", "Graph"):
        return _read_named(graph.nodes, list(graph.edges()))
    if _is_pyg(graph):
        return _read_pyg(graph)
    try:
        if isinstance(graph, Mapping):
            names, pairs = _read_neighbours(graph)
        else:
            rows = graph if hasattr(graph, "shape") else list(graph)
            rows = rows.to_numpy() if hasattr(rows, "to_numpy") else rows  # A pandas table.
            if (adjacency := _read_table(rows)) is not None:
                return adjacency
            names, pairs = [], _read_links(rows.tolist() if hasattr(rows, "tolist") else rows)
        pairs = list(dict.fromkeys((_plain(a), _plain(b)) for a, b in pairs))
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"Cannot read this {type(graph).__name__} as a graph. Give a PyG Data, a networkx "
            "graph, a list of pairs or weighted triples, a dict of neighbours or an adjacency "
            "matrix; use from_edge_index for a 2 × E array and from_matrix for mixing weights."
        ) from None
    return _read_named(names, pairs)


def read_adjacency(matrix: Any, *, self_loops: bool) -> Graph | None:
    """Read a 0/1 matrix as a graph. None if it has other entries, or is itself a mixing matrix."""
    size, (rows, cols, values) = nonzero_entries(matrix)
    rows, cols = rows[values != 0], cols[values != 0]
    is_permutation = all(np.array_equal(np.sort(ends), np.arange(size)) for ends in (rows, cols))
    if is_permutation or not len(rows) or not np.isin(values, (0, 1)).all():
        return None
    if not self_loops and (rows == cols).any():
        return None
    return Graph(range(size), *distinct_links(size, rows, cols))


def read_round(value: Any) -> tuple[int, Edges]:
    """Return the size and the edges of a graph, an adjacency matrix or a mixing matrix."""
    # Among mixing matrices, ones on the diagonal suggest weights that were never normalised.
    graph = read_graph(value) if is_graph(value) else read_adjacency(value, self_loops=False)
    return read_matrix(value) if graph is None else (len(graph.nodes), graph.edges())


def read_edge_index(edge_index: Any, num_nodes: int | None) -> Graph:
    """Read a 2 × E or E × 2 array of ranks."""
    index = _integer_array(edge_index)
    if index.size == 0:
        index = index.reshape(2, 0)
    if index.ndim != 2 or 2 not in index.shape:
        raise ValueError(f"edge_index must have shape (2, E) or (E, 2), got {index.shape}.")
    first, second = index if len(index) == 2 else index.T
    largest = int(index.max(initial=0))
    size = largest + 1 if num_nodes is None else whole_number(num_nodes, "num_nodes")
    if index.min(initial=0) < 0 or largest >= size:
        raise ValueError(
            f"edge_index holds nodes from {index.min()} to {largest}, outside 0 to {size - 1}. "
            "Check num_nodes, or give a list of pairs to from_graph, which takes any node names."
        )
    return Graph(range(size), *distinct_links(size, first, second))


def rank_order(nodes: Iterable[Any]) -> tuple[Any, ...]:
    """Sort distinct node names, so that ranks do not depend on the order of insertion."""
    ordered = tuple(sorted(dict.fromkeys(nodes), key=_natural_key))
    warn_of_lookalikes(ordered)
    return ordered


def _read_table(table: Any) -> Graph | None:
    """Read a square table of numbers as an adjacency matrix, unless it is a list of links."""
    try:
        size, (rows, cols, values) = nonzero_entries(table)
    except ValueError:
        return None
    rows, cols, values = rows[values != 0], cols[values != 0], values[values != 0]
    entries = set(zip(rows.tolist(), cols.tolist(), values.tolist(), strict=True))
    is_binary, is_symmetric = (values == 1).all(), entries == {(b, a, w) for a, b, w in entries}
    # Two pairs, or three triples, are square too.
    if size == 2 and not _is_sparse(table) and not (is_binary and rows.size == 4):
        return None
    if size == 3 and not _is_sparse(table) and not is_binary:
        has_fractional_name = (values[cols < 2] % 1).any()
        if not (has_fractional_name or (is_symmetric and (rows != cols).all())):
            return None
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError("Entries of an adjacency matrix are finite and non-negative.")
    is_stochastic = all(np.allclose(np.bincount(ends, values), 1) for ends in (rows, cols))
    if is_stochastic and len(rows) and (not is_binary or (rows == cols).all()):
        raise ValueError("These are mixing weights, which a graph would lose.")
    return Graph(range(size), *distinct_links(size, rows, cols))


def _read_links(links: Iterable[Any]) -> list[tuple[Any, Any]]:
    """Drop any weight or attributes after the two ends, and spell each node alike."""
    pairs = []
    for link in links:
        a, b, *rest = link.tolist() if hasattr(link, "tolist") and len(link) == 3 else link
        if rest and not (len(rest) == 1 and isinstance(_plain(rest[0]), numbers.Real | Mapping)):
            raise ValueError("A link has two ends, and at most a weight.")
        a, b = _plain(a), _plain(b)
        pairs.append((_whole(a), _whole(b)) if rest else (a, b))
    same = respell(node for pair in pairs for node in pair)
    return [(same.get(a, a), same.get(b, b)) for a, b in pairs]


def _whole(node: Any) -> Any:
    # An array of triples is floating-point for the sake of its weights.
    return int(node) if isinstance(node, float) and node.is_integer() else node


def _read_neighbours(graph: Mapping[Any, Any]) -> tuple[list[Any], list[tuple[Any, Any]]]:
    """JSON turns keys into text and leaves values alone, so the key "3" is the neighbour 3."""
    neighbours = {key: list(map(_plain, nodes)) for key, nodes in graph.items()}
    nodes = [*graph, *(node for nodes in neighbours.values() for node in nodes)]
    is_json = all(isinstance(key, str) for key in graph)
    same = respell(nodes, is_mixed=is_json and any(isinstance(n, numbers.Real) for n in nodes))
    if len({same.get(key, key) for key in graph}) < len(graph):
        same = {}  # A graph that has both 3 and "3" as keys tells them apart.
    pairs = [(same.get(a, a), same.get(b, b)) for a, nodes in neighbours.items() for b in nodes]
    return [same.get(key, key) for key in graph], pairs


def _plain(node: Any) -> Any:
    # Tensors hash by identity, so equal ones would count as different nodes.
    return node.item() if isinstance(node, torch.Tensor) else node


def _natural_key(node: Any) -> tuple[Any, ...]:
    if isinstance(node, numbers.Real):
        return 0, node
    if isinstance(node, str):
        parts = re.split(r"(\d+)", node)
        return 1, [int(part) if index % 2 else part for index, part in enumerate(parts)], node
    if isinstance(node, tuple):
        return 2, [_natural_key(part) for part in node]
    return (3,)


def _read_named(names: Iterable[Any], pairs: Sequence[tuple[Any, Any]]) -> Graph:
    ends = [node for pair in pairs for node in pair]
    nodes = rank_order([*names, *ends])
    if not nodes:
        raise ValueError("The graph has no nodes. A topology needs at least one worker.")
    rank = {node: index for index, node in enumerate(nodes)}
    ranks = np.array([rank[node] for node in ends], dtype=np.int64)
    return Graph(nodes, *distinct_links(len(nodes), ranks[::2], ranks[1::2]))


def _read_pyg(data: Any) -> Graph:
    from torch_geometric.data import HeteroData
    from torch_geometric.utils import to_edge_index

    if isinstance(data, HeteroData):
        raise ValueError("Workers are all of one type. Pass data.to_homogeneous() instead.")
    if "adj_t" in data and data.edge_index is None:
        return read_edge_index(to_edge_index(data.adj_t)[0], data.adj_t.size(0))
    return read_edge_index([] if data.edge_index is None else data.edge_index, data.num_nodes)


def _integer_array(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().contiguous().numpy()
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        raise ValueError("edge_index must be two rows of node numbers of equal length.") from None
    kind = array.dtype.kind
    if kind in "iu" or (kind == "f" and np.isfinite(array).all() and not (array % 1).any()):
        return array.astype(np.int64)
    raise ValueError(
        "edge_index must hold whole numbers. For named nodes, give a list of pairs to from_graph."
    )


def _is_sparse(table: Any) -> bool:
    return hasattr(table, "tocoo") or getattr(table, "layout", torch.strided) != torch.strided


def _is_pyg(value: Any) -> bool:
    return any(_is_instance(value, "torch_geometric.data", name) for name in ("Data", "HeteroData"))


def _is_instance(value: Any, module: str, name: str) -> bool:
    # A value cannot be of a class that was never imported, so no import is needed.
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
