"""The reference problem of the convergence benchmark, and readers for its data and graphs."""

import io
import json
from functools import cached_property
from pathlib import Path

import networkx as nx
import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from examples.example_data import load_positions, read_text
from torchdprox import topology
from torchdprox.topology import Topology

ROWS = 8000
RADIO_RANGE = 6.0


class Logistic:
    """L1 logistic regression whose rows are sorted by label and cut over the workers.

    f_i is the mean loss of shard i plus μ‖x‖²/2, with μ the shards' mean smoothness over
    `condition`. The L1 weight is 1% of the smallest that zeroes the model. Points are arrays with
    one row for each worker.
    """

    def __init__(
        self, features: sparse.csr_matrix, signs: np.ndarray, workers: int, condition: float = 1e4
    ) -> None:
        if len(signs) < workers:
            raise ValueError(f"{len(signs)} rows are too few for {workers} workers. Use more data.")
        signed = sparse.csr_matrix(sparse.diags(signs) @ features)
        cuts = np.array_split(np.argsort(signs, kind="stable"), workers)
        shards = self.shards = [signed[rows] for rows in cuts]
        self.shape = (workers, signed.shape[1])
        # One block-diagonal product serves all workers.
        self._margins = sparse.block_diag(shards, format="csr")
        self._means = sparse.block_diag([s.T / s.shape[0] for s in shards], format="csr")
        smoothness = np.array(
            [np.linalg.eigvalsh((s.T @ s).toarray())[-1] / (4 * s.shape[0]) for s in shards]
        )
        self.mu = float(smoothness.mean()) / condition
        self.local_L = smoothness + self.mu
        self.L = float(self.local_L.mean())
        self.weight = 0.01 * float(np.abs(self.gradient(self.start()).mean(0)).max())

    def start(self) -> np.ndarray:
        return np.zeros(self.shape)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        misfit = 1 / (1 + np.exp(np.minimum(self._margins @ x.ravel(), 300)))
        return self.mu * x - (self._means @ misfit).reshape(self.shape)

    def mean_gradient(self, x: np.ndarray) -> np.ndarray:
        """The gradient of mean(f_i) at a single point."""
        return self.gradient(np.broadcast_to(x, self.shape)).mean(0)

    def prox(self, v: np.ndarray, step: float) -> np.ndarray:
        return v - v.clip(-step * self.weight, step * self.weight)

    def error(self, x: np.ndarray) -> float:
        """The relative error of the worst worker."""
        offset = x - self.optimum
        return float(np.sqrt((offset * offset).sum(-1).max() / (self.optimum @ self.optimum)))

    @cached_property
    def optimum(self) -> np.ndarray:
        """Certified to a relative 1e-10: ‖x − x*‖ ≤ ‖s‖/μ for any subgradient s at x."""
        q = (self.mu / self.L) ** 0.5
        x = y = np.zeros(self.shape[1])
        for _ in range(int(100 / q)):
            x, previous = self.prox(y - self.mean_gradient(y) / self.L, 1 / self.L), x
            # L (y − x) + ∇f(x) − ∇f(y) is a subgradient, and no longer than L ‖y − x‖.
            if self.L * np.linalg.norm(y - x) < 1e-10 * self.mu * np.linalg.norm(x):
                return x
            y = x + (1 - q) / (1 + q) * (x - previous)
        raise ValueError("Found no nonzero optimum. Check that the features predict the labels.")


def read_libsvm(path: Path) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Return the first rows of a two-class LIBSVM file, and their labels as ±1."""
    text = read_text(path)
    try:
        features, labels = load_svmlight_file(io.BytesIO(text.encode()))
    except ValueError as error:
        raise ValueError(f"{path} is not in LIBSVM format (label index:value …): {error}") from None
    features, labels = features[:ROWS], labels[:ROWS]
    classes = np.unique(labels)
    if len(classes) != 2 or not np.isfinite(np.r_[features.data, labels]).all():
        raise ValueError(
            f"{path} needs finite values and two classes in its first {ROWS} rows, and has the "
            f"labels {classes[:5].tolist()}. Use a shuffled two-class data set."
        )
    return features, np.where(labels == classes[1], 1.0, -1.0)


def read_node_link(path: Path) -> Topology:
    """Return the graph of a networkx node-link JSON file."""
    text = read_text(path)
    try:
        data = json.loads(text)
        graph = nx.node_link_graph(data, edges="links" if "links" in data else "edges")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is not a node-link JSON graph: {error!r}") from None
    return topology.from_graph(graph)


def read_sensors(path: Path) -> Topology:
    """Link the sensors within radio range."""
    positions = dict(enumerate(load_positions(path).tolist()))
    return topology.from_graph(nx.random_geometric_graph(positions, RADIO_RANGE, pos=positions))
