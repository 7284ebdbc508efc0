"""Chooses the rounds and the strength of the correction from the graph and the problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from torchdprox._checks import count
from torchdprox.gossip.communicator import Communicator
from torchdprox.gossip.polynomial import Polynomial
from torchdprox.topology import Topology

_EXACT = 1e-12
_PROBE_STEPS = 400


@dataclass(frozen=True)
class Plan:
    """How a step uses the network.

    Attributes:
        polynomial: The gossip rounds of one step.
        strength: κ. Zero turns the correction off.
        stiffness: How hard the messages pull the workers' y together, as a share of L.
    """

    polynomial: Polynomial
    strength: float = 0.0
    stiffness: float = 0.0

    def pull(self, theta: float) -> float:
        """Return the multiple of y that is added to the message, and taken off after consensus.

        Where curvature is high, the correction learns at the rate κ · gap · θ · (1 + pull) a step.
        This lifts that rate towards the method's own, θ, without more rounds. It changes no fixed
        point, since the workers' y agree there.
        """
        if not (self.stiffness and theta):
            return 0.0
        gap = 4 * self.stiffness
        return max(0.0, min(self.stiffness / theta, 1.5 / (self.strength * gap)) - 1)

    def to_data(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Plan:
        return cls(**{**data, "polynomial": Polynomial(**data["polynomial"])})


def for_paper(communicator: Communicator, rounds: int, chebyshev: bool) -> Plan:
    rounds = _fixed_rounds(communicator, count(rounds, "rounds")) or 1
    return Plan(
        Polynomial.fastest(communicator.topology, rounds) if chebyshev else Polynomial(rounds)
    )


def for_training(communicator: Communicator, rounds: int | str, correction: bool) -> Plan:
    """One round a step, except on a static directed graph, where the correction needs more."""
    topology = communicator.topology
    chosen = _fixed_rounds(communicator, rounds)
    if chosen is None and correction and topology.period == 1 and not topology.symmetric:
        chosen = fewest_rounds(topology, lambda rounds: topology.contraction(rounds) <= 0.5 + 1e-9)
    polynomial = Polynomial.fastest(topology, chosen or 1, shifted=correction)
    if not correction or _averages_exactly(communicator, polynomial):
        return Plan(polynomial)
    return Plan(polynomial, 1.0 if polynomial.shifted else _safe_strength(topology, polynomial))


def for_constants(
    communicator: Communicator, rounds: int | str, smoothness: Sequence[float], mu: float
) -> tuple[Plan, float]:
    """Return the plan, and the L that is safe with it.

    Automatic rounds are the fewest that keep the steps close to those of exact averaging.
    """
    topology = communicator.topology
    mean, largest = math.fsum(smoothness) / len(smoothness), max(smoothness)
    # With μ = 0, plan for a condition number of 10⁴.
    theta = math.sqrt(mu / mean) if mu else 0.01

    def safe_smoothness(contraction: float) -> float:
        # Bounds the largest eigenvalue of consensus · diag(L_i): the mean once consensus is exact.
        return mean + contraction * (largest - mean)

    def suffices(rounds: int) -> bool:
        polynomial = Polynomial.fastest(topology, rounds, shifted=True)
        contraction = polynomial.contraction(topology)
        # A gap of 0.6 always does. With the pull, less does if the correction's rate,
        # 1.3 · gap²/4, reaches 0.6 θ, and its damping, gap/4, reaches 1.5 θ.
        gap = min(0.6, max(math.sqrt(1.85 * theta), 6 * theta)) if polynomial.shifted else 0.6
        return 1 - contraction >= gap and safe_smoothness(contraction) <= 1.5 * mean

    chosen = _fixed_rounds(communicator, rounds) or fewest_rounds(topology, suffices)
    polynomial = Polynomial.fastest(topology, chosen, shifted=True)
    if _averages_exactly(communicator, polynomial):
        return Plan(polynomial), mean
    contraction = min(1.0, polynomial.contraction(topology))
    if polynomial.shifted:
        plan = Plan(polynomial, strength=1.3, stiffness=(1 - contraction) / 4)
    else:
        plan = Plan(polynomial, _safe_strength(topology, polynomial))
    return plan, safe_smoothness(contraction)


def _fixed_rounds(communicator: Communicator, rounds: int | str) -> int | None:
    """Return the rounds if the user or the communicator settles them, else None."""
    if rounds == "auto":
        return 1 if communicator.compression or communicator.size == 1 else None
    chosen = count(rounds, 'rounds (unless it is "auto")')
    if communicator.compression and chosen > 1:
        raise ValueError(
            f"compression works with one gossip round a step, but rounds is {chosen}. "
            "Pass rounds=1, or compression=None."
        )
    return chosen


def _averages_exactly(communicator: Communicator, polynomial: Polynomial) -> bool:
    """Whether the correction would have nothing to correct."""
    if communicator.size == 1:
        return True
    topology = communicator.topology
    if communicator.compression or topology.period is None:
        return False
    return polynomial.contraction(topology) < _EXACT


def fewest_rounds(topology: Topology, suffices: Callable[[int], bool]) -> int:
    # A topology that never repeats must be sampled round by round, which takes time.
    high, limit = 1, 1 << (20 if topology.period else 13)
    while not suffices(high):
        high *= 2
        if high > limit:
            raise ValueError(
                f"{topology!r} mixes too slowly: {limit} rounds a step do not bring the workers "
                "together. Use a better connected topology, or choose rounds yourself."
            )
    low = high // 2
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def _safe_strength(topology: Topology, polynomial: Polynomial) -> float:
    """Return κ for plain gossip, on a directed or changing graph.

    The loop between the weights and the correction is least damped where the loss is flat. There
    it is stable for κ < 2(1 − ρ)/(1 + ρ), with ρ a step's contraction; half of that is used.
    A changing graph may contract only over many steps, so there the loop is tried out instead.
    """
    contraction = min(1.0, polynomial.contraction(topology))
    proven = min(0.5, (1 - contraction) / (1 + contraction))
    if topology.period == 1:
        return proven
    strength = 0.5
    while strength > proven and not _loop_settles(topology, polynomial.rounds, 1.25 * strength):
        strength /= 2
        if strength < 1e-4:
            break
    return max(strength, proven)


def _loop_settles(topology: Topology, rounds: int, strength: float) -> bool:
    """Whether a disturbance dies down in the flat case: u = mix(u − c), c += κ (v − u)."""
    size = topology.size
    u = np.random.Generator(np.random.PCG64(0)).random(size) - 0.5
    c = np.zeros(size)
    energies = []
    for step in range(max(_PROBE_STEPS, min(4 * (topology.period or 0), 10 * _PROBE_STEPS))):
        u = v = u - c
        for round in range(step * rounds, (step + 1) * rounds):
            receiver, sender, weight = (part.numpy() for part in topology.edges(round))
            u = u + np.bincount(receiver, weight * (u[sender] - u[receiver]), size)
        c += strength * (v - u)
        energies.append(u.var() + c.var() / strength)
        if not 1e-20 < energies[-1] < 1e6:
            return energies[-1] < 1
    quarter = len(energies) // 4
    return bool(sum(energies[-quarter:]) <= sum(energies[-2 * quarter : -quarter]))
