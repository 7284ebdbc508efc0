"""A topology for any number of workers."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

from torchdprox.gossip import compression as codecs
from torchdprox.topology import Topology, as_topology, ring

_PROBED_SIZES = (2, 3, 4, 8)


class Family:
    """The user's function, tried on a few sizes at once so that mistakes show at the start.

    Attributes:
        settings: What workers with the same family agree on.
    """

    def __init__(self, build: Callable[[int], Any], compression: str | None) -> None:
        if not callable(build):
            raise ValueError(
                "family must be a function from a number of workers to a topology, such as "
                f"torchdprox.topology.ring, got {build!r}. Pass the function without calling it."
            )
        self._build, self._compression = build, compression
        probes = {size: self._try(size) for size in _PROBED_SIZES}
        self.settings = {
            f"the topology for {size} workers": topology.fingerprint if topology else "none"
            for size, topology in probes.items()
        }

    def __call__(self, size: int) -> Topology:
        if topology := as_topology([[1.0]]) if size == 1 else self._try(size):
            return topology
        warnings.warn(
            f"The family has no topology for {size} workers, so they form a ring.", stacklevel=2
        )
        return ring(size)

    def _try(self, size: int) -> Topology | None:
        try:
            built = self._build(size)
        except (LookupError, ValueError):  # As for a hypercube, unless size is a power of two.
            return None
        topology = as_topology(built)
        if topology.size != size:
            raise ValueError(
                f"family({size}) returned a topology for {topology.size} workers. It must build "
                "one for the number that it is given."
            )
        codecs.validate(self._compression, topology)
        return topology
