"""Chooses how `Decentralized` uses the network."""

from __future__ import annotations

from typing import NamedTuple

from torchdprox._checks import count
from torchdprox.gossip.communicator import Communicator
from torchdprox.gossip.polynomial import Polynomial
from torchdprox.optim.planning.plan import Plan, fewest_rounds
from torchdprox.topology import Topology

_TIGHT = 0.1  # Local steps need an exchange that leaves at most this much of the disagreement.
_SHORTEST_WINDOW = 8
_MOST_EXTRA_ROUNDS = 4


class GradientSums(NamedTuple):
    """How the sums of gradients are exchanged: after how many steps, and in which rounds."""

    window: int
    polynomial: Polynomial


def for_weights(
    communicator: Communicator, every: int, rounds: int | str, correction: bool
) -> Plan:
    """One round if workers exchange at every step, else enough for a tight consensus."""
    topology = communicator.topology
    if rounds != "auto":
        chosen = count(rounds, 'rounds (unless it is "auto")')
    else:
        chosen = 1 if every == 1 else _tight_rounds(topology)
    # After many local steps, the gradients say as much about the drift as about the data.
    strength = (0.5 if every < 16 else 0.25) if correction and topology.size > 1 else 0.0
    return Plan(
        Polynomial.fastest(topology, chosen) if topology.size > 1 else Polynomial(chosen), strength
    )


def for_gradient_sums(topology: Topology, every: int, weights: Polynomial) -> GradientSums:
    """A window shorter than the minimum would fill the correction with minibatch noise."""
    window = every * -(-_SHORTEST_WINDOW // every)
    if topology.size == 1:
        return GradientSums(window, weights)
    if window == every:
        # The sums are now half of all bytes. Where each takes many rounds, they go less often.
        longest = _SHORTEST_WINDOW * (min(weights.rounds, _MOST_EXTRA_ROUNDS) - 1)
        return GradientSums(every * max(1, longest // every), weights)
    rounds = next(
        (n for n in range(1, _MOST_EXTRA_ROUNDS) if _is_tight(topology, n)), _MOST_EXTRA_ROUNDS
    )
    return GradientSums(window, Polynomial.fastest(topology, max(rounds, weights.rounds)))


def _tight_rounds(topology: Topology) -> int:
    return 1 if topology.size == 1 else fewest_rounds(topology, lambda n: _is_tight(topology, n))


def _is_tight(topology: Topology, rounds: int) -> bool:
    return Polynomial.fastest(topology, rounds).contraction(topology) <= _TIGHT
