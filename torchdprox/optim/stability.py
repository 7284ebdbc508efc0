"""Small linear experiments on a topology, which tell how hard a step may push."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchdprox.gossip.polynomial import Polynomial
from torchdprox.topology import Topology

_PROBE_STEPS = 400
_POWER_STEPS = 30


def mixed_smoothness(
    topology: Topology, polynomial: Polynomial, smoothness: Sequence[float]
) -> float:
    """Return the largest eigenvalue of consensus · diag(L_i), for a shifted polynomial.

    No larger curvature reaches the weights, since the consensus follows the gradient step.
    """
    root = np.sqrt(smoothness)
    # Each start finds one kind of peak quickly: a broad one, or the steepest worker's.
    vectors = [root, root * (root == root.max()) + 1e-3 * root]
    largest = 0.0
    for vector in vectors:
        for _ in range(_POWER_STEPS):
            vector = root * _consensus(topology, polynomial, root * vector / np.linalg.norm(vector))
        largest = max(largest, float(np.linalg.norm(vector)))
    return largest


def settles(
    topology: Topology,
    rounds: int,
    strength: float,
    *,
    theta: float = 0.0,
    pull: float = 0.0,
    steepness: float | np.ndarray = 0.0,
) -> bool:
    """Whether a disturbance dies down under the update, with plain gossip and quadratic losses.

    `steepness` is each worker's curvature times the step γ. The default is the least damped case:
    a flat loss.
    """
    u = np.random.Generator(np.random.PCG64(0)).random(topology.size) - 0.5
    x, c = np.zeros_like(u), np.zeros_like(u)
    polynomial, energies = Polynomial(rounds), []
    for step in range(max(_PROBE_STEPS, min(4 * (topology.period or 0), 10 * _PROBE_STEPS))):
        y = x + theta * (u - x)
        v = u + theta * (y - u) + (pull - steepness) * y - c
        w = _consensus(topology, polynomial, v, step * rounds)
        c += strength * (v - w)
        u = w - pull * y
        x += theta * (u - x)
        energies.append(u.var() + c.var() / strength)
        if not 1e-20 < energies[-1] < 1e6:
            return energies[-1] < 1
    quarter = len(energies) // 4
    return bool(sum(energies[-quarter:]) <= sum(energies[-2 * quarter : -quarter]))


def _consensus(
    topology: Topology, polynomial: Polynomial, values: np.ndarray, first_round: int = 0
) -> np.ndarray:
    mixed, increment = values, np.zeros_like(values)
    for round, (gain, carry) in enumerate(polynomial.recurrence(), first_round):
        receiver, sender, weight = (part.numpy() for part in topology.edges(round))
        change = np.bincount(receiver, weight * (mixed[sender] - mixed[receiver]), len(values))
        increment = gain * change + carry * increment
        mixed = mixed + increment
    return values + polynomial.damping * (mixed - values)
