"""Decentralized accelerated proximal training for PyTorch."""

from torchdprox import _moved, checkpoint, data, gossip, prox, report, theory, topology
from torchdprox.convex import Solution, estimate_smoothness, solve
from torchdprox.elastic import ElasticGossip, SimulatedChurn
from torchdprox.gossip import (
    AllReduce,
    Communicator,
    DistributedGossip,
    GossipError,
    NotFiniteError,
    SimulatedAllReduce,
    SimulatedGossip,
)
from torchdprox.groups import param_groups
from torchdprox.optim import Decentralized, DProx, Iterates, Streaming
from torchdprox.replicas import Replicas
from torchdprox.shrink import load_shrunk, save_shrunk, shrink

_moved.install()

__version__ = "0.4.0"

__all__ = [
    "AllReduce",
    "Communicator",
    "DProx",
    "Decentralized",
    "DistributedGossip",
    "ElasticGossip",
    "GossipError",
    "Iterates",
    "NotFiniteError",
    "Replicas",
    "SimulatedAllReduce",
    "SimulatedChurn",
    "SimulatedGossip",
    "Solution",
    "Streaming",
    "checkpoint",
    "data",
    "estimate_smoothness",
    "gossip",
    "load_shrunk",
    "param_groups",
    "prox",
    "report",
    "save_shrunk",
    "shrink",
    "solve",
    "theory",
    "topology",
]
