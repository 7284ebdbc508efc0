"""Communication graphs and their mixing matrices."""

from torchdprox.topology.base import Topology
from torchdprox.topology.changing import link_failures, random_graphs, random_matchings
from torchdprox.topology.circulant import exponential, hypercube, one_peer_exponential, ring, torus
from torchdprox.topology.classic import complete, grid, path, star
from torchdprox.topology.convert import (
    as_topology,
    from_edge_index,
    from_function,
    from_graph,
    from_matrix,
    sequence,
)
from torchdprox.topology.edges import Edges
from torchdprox.topology.finite_time import base_graph
from torchdprox.topology.hierarchy import two_level
from torchdprox.topology.random_families import (
    erdos_renyi,
    random_geometric,
    random_regular,
    scale_free,
)

__all__ = [
    "Edges",
    "Topology",
    "as_topology",
    "base_graph",
    "complete",
    "erdos_renyi",
    "exponential",
    "from_edge_index",
    "from_function",
    "from_graph",
    "from_matrix",
    "grid",
    "hypercube",
    "link_failures",
    "one_peer_exponential",
    "path",
    "random_geometric",
    "random_graphs",
    "random_matchings",
    "random_regular",
    "ring",
    "scale_free",
    "sequence",
    "star",
    "torus",
    "two_level",
]
