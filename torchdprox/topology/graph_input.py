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
    """Read a networkx or PyG graph, a list of pairs, or a dict of neighbours."""
    if _is_instance(graph, "networkx", "Graph"):
        return _read_named(graph.nodes, list(graph.edges()))
    if _is_pyg(graph):
        return _read_pyg(graph)
    names = list(graph) if isinstance(graph, Mapping) else []
    try:
        if isinstance(graph, Mapping):
            pairs = [(a, b) for a in graph for b in graph[a]]
        else:
            pairs = [(a, b) for a, b in (graph.tolist() if hasattr(graph, "tolist") else graph)]
        pairs = list(dict.fromkeys((_plain(a), _plain(b)) for a, b in pairs))
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"Cannot read this {type(graph).__name__} as a graph. Give a PyG Data, a networkx "
            "graph, a list of pairs or a dict of neighbours; use from_edge_index for a 2 × E "
            "array and from_matrix for mixing weights."
        ) from None
    return _read_named(names, pairs)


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
    return tuple(sorted(dict.fromkeys(nodes), key=_natural_key))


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


def _is_pyg(value: Any) -> bool:
    return any(_is_instance(value, "torch_geometric.data", name) for name in ("Data", "HeteroData"))


def _is_instance(value: Any, module: str, name: str) -> bool:
    # A value cannot be of a class that was never imported, so no import is needed.
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
