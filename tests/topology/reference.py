"""Slow, literal versions of what the topologies compute."""

import networkx as nx
import numpy as np


def metropolis(graph):
    nodes = sorted(graph)
    matrix = np.zeros((len(nodes), len(nodes)))
    for a, b in graph.edges:
        if a != b:
            degrees = [len(set(graph[node]) - {node}) for node in (a, b)]
            i, j = nodes.index(a), nodes.index(b)
            matrix[i, j] = matrix[j, i] = 1 / (1 + max(degrees))
    return matrix + np.diag(1 - matrix.sum(axis=1))


def window_norm(topology, start, rounds):
    product = np.eye(topology.size)
    for round in range(start, start + rounds):
        product = topology.matrix(round).numpy() @ product
    return np.linalg.norm(product - 1 / topology.size, 2)


def as_networkx(topology, round=0):
    edges = topology.edges(round)
    graph = nx.empty_graph(topology.size)
    graph.add_edges_from(zip(edges.receiver.tolist(), edges.sender.tolist(), strict=True))
    return graph


def mixture_of_permutations(size, count, rng):
    return sum(w * np.eye(size)[rng.permutation(size)] for w in rng.dirichlet(np.ones(count)))
