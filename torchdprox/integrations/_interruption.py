"""Saves from an exception or a signal handler, where no other rank can be counted on.

The handler may have stopped a forward pass, a backward pass or an exchange, which must be able to
go on. So nothing here communicates, and nothing writes to a tensor that training uses.

Each rank writes a checkpoint of one part. Whether they fit together is found out on resuming:

interrupted.ranks/RUN-of-4-step-12/rank0/, rank1/, …    ranks that stopped between two steps
interrupted.ranks/RUN-of-4-step-12/rank1-in-mid-step/   a rank that did not
"""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from torchdprox import checkpoint as checkpoints
from torchdprox._device import untracked
from torchdprox.checkpoint import files, part
from torchdprox.checkpoint.together import Team, together
from torchdprox.gossip.pickles import plain_data_only
from torchdprox.integrations._replay import Loader, buffers_set_aside
from torchdprox.optim.base import GossipOptimizer
from torchdprox.optim.engine.statistics import measure
from torchdprox.optim.participant import Participant

_DIRECTORY = "interrupted.ranks"


def delivered_state(
    model: nn.Module, optimizer: GossipOptimizer, loader: Loader | None, *, mid_step: bool
) -> dict[str, Any]:
    """Return the model's `state_dict` as it would be after `optimizer.eval()`."""
    with untracked():
        participant = Participant(optimizer)
        delivered = participant.delivered(mid_step=mid_step) if optimizer.training else {}
        with _holding(model, delivered), buffers_set_aside(list(model.modules())):
            if loader is not None:
                try:
                    measure(model, loader)
                except Exception as error:  # It may be the one that ended the run.
                    warnings.warn(
                        "The checkpoint keeps the running statistics of the training weights, "
                        f"since measuring them again failed: {error!r}",
                        stacklevel=2,
                    )
            return copy.deepcopy(model.state_dict())


def save(
    directory: Path,
    run: str,
    model: nn.Module,
    optimizer: GossipOptimizer,
    extra: Mapping[str, Any],
    *,
    mid_step: bool,
) -> str:
    """Write this rank's state, and return its place within `directory`."""
    communicator = optimizer.communicator
    name = f"rank{communicator.rank or 0}{'-in-mid-step' * mid_step}"
    place = f"{_DIRECTORY}/{run}-of-{communicator.size}-step-{optimizer.steps}/{name}"
    folder, own = directory / place, part.capture(model, optimizer, extra)
    files.remove(folder)
    checksums = [files.write_part(folder, 0, own)]
    simulated = communicator.rank is None
    manifest = files.Manifest(communicator.local_workers, simulated, optimizer.steps, checksums)
    files.write_manifest(folder, 0, manifest, part.version(own))
    return place


def write_unless_present(path: Path, rank: int, write: Callable[[Path], None]) -> None:
    """Write a file, but never over one that another rank has written, even meanwhile."""
    if path.exists():
        return
    temporary = path.with_name(f".rank{rank}.tmp")
    try:
        write(temporary)
        try:
            path.hardlink_to(temporary)
        except OSError:  # The file is there by now, or the file system has no links.
            if not path.exists():
                temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def load(writer: Path, model: nn.Module, optimizer: GossipOptimizer) -> dict[str, Any] | None:
    """Continue from every rank's own state, or else all from the state in `writer`."""
    communicator = optimizer.communicator
    folder = writer.with_name(f"rank{communicator.rank or 0}")
    with plain_data_only():
        saved = communicator.gather(files.is_complete(folder))
    missing = [rank for rank, complete in enumerate(saved) if not complete]
    same_size = f"-of-{communicator.size}-step-" in writer.parent.name
    if same_size and not missing:
        with together(Team(communicator, Participant(optimizer).worker_ranks)):
            own = files.read_part(folder, 0, files.read_manifest(folder))
            part.check(own, model, optimizer)
        part.install(own, model, optimizer)
        return own["extra"]
    extra = checkpoints.load(writer, model, optimizer, average=True)
    reason = (
        f"rank {', '.join(map(str, missing))} did not save, stopped at another step or was in the "
        "middle of one"
        if same_size
        else "the number of ranks has changed"
    )
    warnings.warn(
        f"This checkpoint was written during an interruption at step {optimizer.steps}, and "
        f"{reason}. All ranks continue from the state in {writer}, so the run will differ from an "
        "unbroken one. To avoid that, resume from a regular checkpoint.",
        stacklevel=2,
    )
    return extra


@contextlib.contextmanager
def _holding(model: nn.Module, weights: Mapping[Any, Any]) -> Iterator[None]:
    """Put other tensors in the place of some parameters, which themselves stay untouched."""
    originals = {module: dict(module._parameters) for module in model.modules()}
    others = {param: nn.Parameter(value, param.requires_grad) for param, value in weights.items()}
    try:
        for module, params in originals.items():
            module._parameters.update({n: others[p] for n, p in params.items() if p in others})
        yield
    finally:
        for module, params in originals.items():
            module._parameters.update(params)
