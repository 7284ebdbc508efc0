"""How an optimizer's communicator fits the job's ranks and any DDP wrapper around the model."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from torchdprox._shards import is_sharded
from torchdprox.gossip.communicator import Alone, Communicator
from torchdprox.optim.engine.discovery import Owners


def warn_if_apart(owners: Owners, communicator: Communicator) -> bool:
    """Warn if the ranks would not train together, or would do so twice. Return whether."""
    if not isinstance(communicator, Alone):
        return warn_if_averaged_twice(owners, communicator)
    if _world_size() == 1 or any(map(is_sharded, owners.params)) or _ddp_groups(owners):
        return False
    warnings.warn(
        f"The optimizer has no communicator, but the job has {_world_size()} ranks. Unless their "
        "gradients are averaged elsewhere, each trains a model of its own. Pass "
        "communicator=DistributedGossip(topology).",
        stacklevel=5,
    )
    return True


def warn_if_averaged_twice(owners: Owners, communicator: Communicator) -> bool:
    if not any(_overlaps(group, communicator) for group in _groups_beside(owners, communicator)):
        return False
    warnings.warn(
        "The model is wrapped in DistributedDataParallel (DDP) over the ranks that also gossip, so "
        "every step pays for an all-reduce as well. Remove the wrapper. Under a Hugging Face "
        "Trainer, use torchdprox's GossipTrainer, and under Lightning its GossipStrategy.",
        stacklevel=2,  # Further up lies torch's scheduler, whose warnings Accelerate hides.
    )
    return True


def warn_if_under_trainer(communicator: Communicator) -> None:
    """For an optimizer that is told to `train()` before each step, as `Trainer` does."""
    accelerate = sys.modules.get("accelerate.state")
    has_trainer = (
        "transformers.trainer" in sys.modules and accelerate and accelerate.is_initialized()
    )
    if has_trainer and (communicator.may_grow or communicator.size > communicator.local_workers):
        warnings.warn(
            "A plain Hugging Face Trainer never calls finalize(), so each worker would save "
            "another model. Use torchdprox's GossipTrainer, which also extends other trainers: "
            "class Trainer(GossipTrainer, SFTTrainer). A loop of your own is not affected.",
            stacklevel=2,
        )


def inner_groups(owners: Owners, communicator: Communicator) -> list[Any]:
    """Return the process groups over which DDP joins ranks into one worker."""
    if communicator.worker_group is not None:
        return [communicator.worker_group]
    if len(communicator.global_ranks) == _world_size():
        return []
    return [g for g in _groups_beside(owners, communicator) if not _overlaps(g, communicator)]


def _groups_beside(owners: Owners, communicator: Communicator) -> list[Any]:
    return _ddp_groups(owners) if len(communicator.global_ranks) > 1 else []


def _overlaps(group: Any, communicator: Communicator) -> bool:
    return len({*dist.get_process_group_ranks(group)} & {*communicator.global_ranks}) > 1


def _ddp_groups(owners: Owners) -> list[Any]:
    owners.search(owners.params)  # A wrapper can be added at any time.
    return [m.process_group for m in owners.found() if isinstance(m, DistributedDataParallel)]


def _world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1
