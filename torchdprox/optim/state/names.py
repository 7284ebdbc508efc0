"""The keys under which a process saves its state.

`torch.distributed.checkpoint` takes equal keys on different ranks to hold equal values, so every
saved key names its owner: "offset@rank3".
"""

from __future__ import annotations

from typing import Any

import torch.distributed as dist
from torch import Tensor

from torchdprox._shards import is_sharded
from torchdprox.gossip.communicator import Communicator


def lane(communicator: Communicator, params: list[Tensor]) -> int | None:
    """Return the first global rank of this gossip group, if the job has room for others."""
    if communicator.worker_group is not None:
        return int(communicator.worker_group.rank())
    ranks = communicator.global_ranks
    if not ranks and any(map(is_sharded, params)):
        ranks = [dist.get_rank()]
    return min(ranks) if ranks and len(ranks) < dist.get_world_size() else None


def owner(communicator: Communicator, params: list[Tensor]) -> str:
    if communicator.rank is None:
        return "all"
    first = lane(communicator, params)
    return f"rank{communicator.rank}" + (f"-group{first}" if first else "")


def label_entries(entry: dict[str, Any], communicator: Communicator, param: Tensor) -> None:
    suffix = "@" + owner(communicator, [param])
    items = [(_Label(name, suffix), value) for name, value in entry.items()]
    entry.clear()
    entry.update(items)


class _Label(str):
    """A key of the live state that formats as its saved key.

    With `flatten_optimizer_state_dict`, torch looks up each saved tensor by formatting a live key.
    """

    suffix: str

    def __new__(cls, name: str, suffix: str = "") -> _Label:
        label = super().__new__(cls, name)
        label.suffix = suffix
        return label

    def __format__(self, spec: str) -> str:
        return self + self.suffix
