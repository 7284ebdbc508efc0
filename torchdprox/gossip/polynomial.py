"""The polynomial in W that a run of gossip rounds applies."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from torchdprox.topology import Topology


@dataclass(frozen=True)
class Polynomial:
    """Plain gossip, or with `interval` the Chebyshev polynomial that is smallest on it.

    Attributes:
        rounds: The degree, T.
        interval: Bounds on the eigenvalues of a static symmetric W, other than 1.
        shifted: Whether to map the values on the interval from [−ε, ε] to [0, 2ε/(1 + ε)]. The
            correction at full strength diverges on negative eigenvalues.
    """

    rounds: int
    interval: tuple[float, float] | None = None
    shifted: bool = False

    @classmethod
    def fastest(cls, topology: Topology, rounds: int, *, shifted: bool = False) -> Polynomial:
        """Return Chebyshev's polynomial where the topology allows one, else plain gossip."""
        if topology.period != 1 or not topology.symmetric or (rounds == 1 and not shifted):
            return cls(rounds)
        low, high = topology.eigenvalue_range
        return cls(rounds, (float(low), float(high)), shifted)

    def contraction(self, topology: Topology) -> float:
        """Return the factor by which disagreement shrinks."""
        if self.interval is None:
            return topology.contraction(self.rounds)
        return self._ripple * self.damping * (2 if self.shifted else 1)

    @property
    def damping(self) -> float:
        """The share of the unshifted polynomial's change that is applied."""
        return 1 / (1 + self._ripple) if self.shifted else 1.0

    def recurrence(self) -> Iterator[tuple[float, float]]:
        """Yield each round's (gain, carry): increment = gain · (W − I) v + carry · increment."""
        low, high = self.interval or (0.0, 0.0)
        step, squared_radius = 2 / (2 - low - high), self._radius**2
        yield step, 0.0
        weight = 2.0
        for _ in range(1, self.rounds):
            weight = 1 / (1 - squared_radius * weight / 4)
            yield weight * step, weight - 1

    @property
    def _radius(self) -> float:
        low, high = self.interval or (0.0, 0.0)
        return (high - low) / (2 - low - high)

    @property
    def _ripple(self) -> float:
        """ε = 1 / cosh(T · arcosh(1 / radius)), in a form that cannot overflow."""
        decay = (self._radius / (1 + math.sqrt(1 - self._radius**2))) ** self.rounds
        return 2 * decay / (1 + decay**2)
