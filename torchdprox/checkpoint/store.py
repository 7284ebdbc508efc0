"""`save` and `load`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from torchdprox._checks import count
from torchdprox.checkpoint import files, part
from torchdprox.checkpoint.average import averaged
from torchdprox.checkpoint.together import Team, together
from torchdprox.gossip.agreement import require_agreement
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.base import GossipOptimizer
from torchdprox.optim.participant import Participant
from torchdprox.optim.state import names, serialization


def save(
    path: str | os.PathLike[str],
    model: nn.Module,
    optimizer: GossipOptimizer,
    extra: Mapping[str, Any] | None = None,
    *,
    keep: int | None = 2,
) -> Path:
    """Add a checkpoint to the directory `path`, and return its folder. All ranks call this.

    Each rank saves its model, its optimizer, torch's random state and its `extra`. The checkpoint
    counts once all have, so a kill at any moment leaves the previous one whole. The directory may
    be shared, or on each machine's own disk.

    Args:
        path: The run's own directory. Several gossip groups of one job may share it.
        model: A module that holds all of the optimizer's parameters.
        optimizer: A `DProx` or `Decentralized`.
        extra: Plain data, such as the step number and a scheduler's `state_dict()`.
        keep: How many of the newest checkpoints remain afterwards. None keeps all.

    Raises:
        NotFiniteError: On every rank, if any has NaN or infinite weights. Nothing is saved.
        OSError: On every rank, if any could not write. Its files are removed.
    """
    root = Path(path).expanduser()
    return _communicator_of(optimizer).attempt(
        optimizer, "save", lambda: _save(root, model, optimizer, extra, keep)
    )


def load(
    path: str | os.PathLike[str],
    model: nn.Module,
    optimizer: GossipOptimizer,
    *,
    missing_ok: bool = False,
    average: bool = False,
) -> dict[str, Any] | None:
    """Continue from a checkpoint, and return this rank's `extra`. All ranks call this together.

    The run goes on bit for bit. If the number of workers has changed, or between simulation and
    real ranks, it goes on from the workers' average, with rank 0's `extra` and a warning. A
    checkpoint that does not fit raises on every rank and changes nothing.

    Args:
        path: The directory given to `save`, for its newest checkpoint, or one folder in it.
        model: As for `save`.
        optimizer: As for `save`.
        missing_ok: Return None if there is no checkpoint yet.
        average: Continue from the average in any case, which allows a new topology, compression
            or `every`.
    """
    arguments = Path(path).expanduser(), model, optimizer, missing_ok, average
    return _communicator_of(optimizer).attempt(optimizer, "load", lambda: _load(*arguments))


def _save(
    root: Path,
    model: nn.Module,
    optimizer: GossipOptimizer,
    extra: Mapping[str, Any] | None,
    keep: int | None,
) -> Path:
    communicator, team = optimizer.communicator, _team(optimizer)
    rank, group = (
        communicator.rank or 0,
        names.lane(communicator, Participant(optimizer).parameters),
    )
    root = _of_group(root, group)
    with together(team):
        keep = None if keep is None else count(keep, "keep")
        own = part.capture(model, optimizer, extra)
        seen = files.numbers(root), files.numbers(root, complete=True)
    require_agreement(communicator, {"the steps taken": str(optimizer.steps), "keep": str(keep)})
    begun, complete = (set().union(*side) for side in zip(*team.gather(seen), strict=True))
    number = max(begun, default=0) + 1
    folder = files.folder_of(root, number)

    try:
        with together(team):
            checksum = files.write_part(folder, rank, own)
        checksums, simulated = communicator.gather(checksum), communicator.rank is None
        manifest = files.Manifest(communicator.size, simulated, optimizer.steps, checksums, group)
        with together(team):
            files.write_manifest(folder, rank, manifest, own["optimizer"]["format_version"])
    except (OSError, ValueError):  # Every rank has raised it, so none is still writing.
        files.remove(folder)
        raise
    files.prune(root, below=number, kept=sorted({*complete, number}, reverse=True)[:keep])
    return folder


def _load(
    root: Path, model: nn.Module, optimizer: GossipOptimizer, missing_ok: bool, average: bool
) -> dict[str, Any] | None:
    communicator, team = optimizer.communicator, _team(optimizer)
    require_agreement(communicator, {"missing_ok": str(missing_ok), "average": str(average)})
    found = _newest(root, team, names.lane(communicator, Participant(optimizer).parameters))
    if found is None:
        if missing_ok:
            return None
        raise FileNotFoundError(
            f"There is no complete checkpoint in {root}. Check the path, or pass missing_ok=True "
            "to start afresh in that case."
        )
    folder, manifest = found
    then = _describe(manifest.workers, manifest.simulated)
    now = _describe(communicator.size, communicator.rank is None)
    own, evaluating = None, False
    if then == now and not average:
        with together(team):
            own = files.read_part(folder, communicator.rank or 0, manifest)
            method = serialization.read_header(own["optimizer"])["run"]["method"]
        if Participant(optimizer).succeeds(method):
            then, now = method, Participant(optimizer).method
    if average or then != now:
        own, evaluating = averaged(folder, manifest, model, optimizer, team)
    with together(team):
        assert own is not None
        part.keys_of_parameters(model, optimizer)
        part.check(own, model, optimizer)
    if then != now and not average:
        warnings.warn(
            f"{folder} was saved by {then}. The run continues on {now}, from their average.",
            stacklevel=2,
        )
    part.install(own, model, optimizer)
    if evaluating:
        optimizer.eval()
    return own["extra"]


def _newest(root: Path, team: Team, group: int | None) -> tuple[Path, files.Manifest] | None:
    """Return the newest checkpoint that is complete for every gossip group of the team."""
    communicator = team.communicator
    place = _place(root, group, communicator)
    with together(team):
        # A manifest on any rank's disk proves that all of its group's parts were written.
        own = {0} if files.is_complete(place) else set(files.numbers(place, complete=True))
    seen = sorted(set().union(*communicator.gather(sorted(own))))
    common = set.intersection(*map(set, team.worker_ranks.gather([seen])))
    if not common:
        return None
    folder = place if 0 in common else files.folder_of(place, max(common))
    with together(team):
        manifest = files.read_manifest(folder) if files.is_complete(folder) else None
    fields: Any = manifest and tuple(manifest)
    first, *others = filter(None, communicator.gather(fields))
    if any(other != first for other in others):
        raise ValueError(
            f"The ranks see different checkpoints under the name {folder}. Give them the files "
            "of one run."
        )
    manifest = files.Manifest(*first)
    # Another gossip group's checkpoint is none of this one's.
    foreign = None not in (group, manifest.group) and group != manifest.group
    return None if any(team.worker_ranks.gather([foreign])) else (folder, manifest)


def _place(root: Path, group: int | None, communicator: Communicator) -> Path:
    """Return where this gossip group's checkpoint lies, given the path of the first group's."""
    beside = _of_group(root.parent, group) / root.name
    for place in (_of_group(root, group), beside) if group else ():
        if any(communicator.gather(place.is_dir())):
            return place
    return root


def _of_group(root: Path, group: int | None) -> Path:
    return root / f"group-{group}" if group else root


def _team(optimizer: GossipOptimizer) -> Team:
    return Team(optimizer.communicator, Participant(optimizer).worker_ranks)


def _describe(workers: int, simulated: bool) -> str:
    return f"{workers} {'simulated worker' if simulated else 'rank'}{'s' * (workers > 1)}"


def _communicator_of(optimizer: GossipOptimizer) -> Communicator:
    if not isinstance(optimizer, GossipOptimizer):
        raise ValueError(
            "The arguments are the path, the model and a DProx or Decentralized optimizer, but the "
            f"optimizer is a {type(optimizer).__name__}. If it wraps one, pass its .optimizer."
        )
    return optimizer.communicator
