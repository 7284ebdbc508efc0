"""Collects the workers' smoothness and strong-convexity constants."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from torchdprox._checks import number
from torchdprox.gossip.communicator import Communicator
from torchdprox.gossip.pickles import plain_data_only

PerWorker = float | Sequence[float] | torch.Tensor


def collect(
    L: PerWorker, mu: PerWorker, communicator: Communicator
) -> tuple[list[float], list[float]]:
    """Return every worker's L and μ. Bad values on one rank raise on all."""
    with plain_data_only():
        shares = communicator.gather((_listed(L), _listed(mu)))
    smoothness = _by_worker([share[0] for share in shares], "L", communicator)
    convexity = _by_worker([share[1] for share in shares], "mu", communicator)
    number(max(smoothness), "L", positive=True)
    for worker, (upper, lower) in enumerate(zip(smoothness, convexity, strict=True)):
        if lower > upper:
            raise ValueError(
                f"mu = {lower:g} exceeds L = {upper:g} on worker {worker}, but no function is more "
                "strongly convex than it is smooth. Check that they are not swapped, and that L "
                "includes any ridge term."
            )
    return smoothness, convexity


def _listed(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple) else [value]


def _by_worker(shares: list[list[Any]], name: str, communicator: Communicator) -> list[float]:
    size = communicator.size
    for share in shares:
        if len(share) not in (1, size):
            raise ValueError(
                f"{name} has {len(share)} values for {size} workers. Pass one number, or one for "
                "each worker."
            )
    own = [shares[worker % len(shares)] for worker in range(size)]
    return [number(share[worker % len(share)], name) for worker, share in enumerate(own)]
