"""The eigenvalue range of a static symmetric mixing matrix."""

import math

import numpy as np

from torchdprox.topology import lanczos
from torchdprox.topology.edges import Edges, dense, diagonal, to_arrays

_LARGEST_DENSE = 1024
_MOST_STEPS = 16_000
_GAP_TOLERANCE = 1e-3
_FAILURE_PROBABILITY = 1e-9


def eigenvalue_range(size: int, edges: Edges) -> tuple[float, float]:
    """Bound the eigenvalues other than the consensus one, for at least two workers."""
    if size <= _LARGEST_DENSE:
        values = np.linalg.eigvalsh(dense(size, edges))
        return max(float(values[0]), -1.0), min(float(values[-2]), 1.0)

    receiver, sender, weight = to_arrays(edges)
    given_away = 1 - diagonal(size, edges)

    def laplacian(vector: np.ndarray) -> np.ndarray:
        return given_away * vector - np.bincount(receiver, weight * vector[sender], minlength=size)

    previous = math.inf
    for estimate in lanczos.estimates(laplacian, size, first=256):
        if estimate.exact:
            return max(1 - estimate.largest - 1e-10, -1.0), min(1 - estimate.smallest, 1.0)
        if previous - estimate.smallest <= _GAP_TOLERANCE * estimate.smallest + 1e-15:
            gap = (1 - _GAP_TOLERANCE) * max(estimate.smallest, 0.0)
            break
        if estimate.steps >= _MOST_STEPS:
            # No connected graph mixes more slowly than a path of its lightest edges (Fiedler).
            gap = 4 * float(weight.min()) * math.sin(math.pi / (2 * size)) ** 2
            break
        previous = estimate.smallest

    # Kuczyński and Woźniakowski's bound on the relative error of Lanczos from a random start.
    error = (math.log(2 * math.sqrt(size) / _FAILURE_PROBABILITY) / (2 * estimate.steps - 1)) ** 2
    gershgorin = 2 * float(given_away.max())
    return 1 - min(estimate.largest / (1 - error), gershgorin), 1 - gap
