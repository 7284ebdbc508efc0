"""`save` and `load`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from torchdprox._checks import count
from torchdprox.checkpoint import files, part, survey
from torchdprox.checkpoint.average import averaged
from torchdprox.checkpoint.together import Team, together
from torchdprox.gossip.agreement import STEPS, require_agreement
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

    Each rank saves its model, its optimizer, the objects attached to that, torch's random state and
    its `extra`. The checkpoint counts once all have, so a kill at any moment leaves the previous
    one whole. The directory may be shared, or on each machine's own disk.

    Args:
        path: The run's own directory. Several gossip groups of one job may share it.
        model: A module that holds all of the optimizer's parameters.
        optimizer: Any of this package's.
        extra: Plain data, such as the position in the data.
        keep: How many of the newest checkpoints remain afterwards. None keeps all. Damaged ones
            do not count, and those of later steps always remain.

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
    real ranks, it goes on from the workers' average, with rank 0's `extra` and a warning. Attached
    objects get their state, also if they are attached later. A checkpoint that does not fit raises
    on every rank and changes nothing.

    Args:
        path: The directory given to `save`, or one folder in it. In a directory, the checkpoint
            that was saved last and is whole. A warning names any that is passed over.
        model: As for `save`.
        optimizer: As for `save`.
        missing_ok: Return None if there is no checkpoint yet.
        average: Continue from the average in any case, which allows a new topology, compression
            or `every`.
    """
    root, communicator = Path(path).expanduser(), _communicator_of(optimizer)
    arguments = root, model, optimizer, missing_ok, average
    extra = communicator.attempt(optimizer, "load", lambda: _load(*arguments))
    if extra is None and (own := survey.on_disk(root)):
        communicator.require_reached(own[-1].steps, str(survey.folder(root, own[-1].number)))
    return extra


class _Found(NamedTuple):
    """A checkpoint that can be read: this rank's own part, or else the parts to average."""

    folder: Path
    manifest: files.Manifest
    own: part.Part | None
    readers: dict[int, int]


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
        last = max(files.numbers(root), default=0)
    require_agreement(communicator, {STEPS: str(optimizer.steps), "keep": str(keep)})
    outdated = survey.outdated(root, optimizer.steps, keep, team)
    folder = files.folder_of(root, max(team.gather(last)) + 1)

    try:
        with together(team):
            checksum = files.write_part(folder, rank, own)
        checksums, simulated = communicator.gather(checksum), communicator.rank is None
        manifest = files.Manifest(communicator.size, simulated, optimizer.steps, checksums, group)
        with together(team):
            files.write_manifest(folder, rank, manifest, part.version(own))
    except (OSError, ValueError):  # Every rank has raised it, so none is still writing.
        files.remove(folder)
        raise
    for number in outdated:
        files.remove(files.folder_of(root, number))
    return folder


def _load(
    root: Path, model: nn.Module, optimizer: GossipOptimizer, missing_ok: bool, average: bool
) -> dict[str, Any] | None:
    communicator, team = optimizer.communicator, _team(optimizer)
    require_agreement(communicator, {"missing_ok": str(missing_ok), "average": str(average)})
    found, remarks = _choose(root, optimizer, team, average)
    if found is None:
        if missing_ok:
            return None
        raise FileNotFoundError(
            f"There is no complete checkpoint in {root}. Check the path, or pass missing_ok=True "
            "to start afresh in that case."
        )
    folder, manifest, own, readers = found
    then, now, evaluating = _savers(manifest), _loaders(communicator), False
    if own is not None:
        with together(team):
            method = serialization.read_header(own["optimizer"])["run"]["method"]
        if Participant(optimizer).succeeds(method):
            then, now = method, Participant(optimizer).method
            own, readers = None, survey.readers(folder, manifest, team)
    if own is None:
        own, evaluating = averaged(folder, manifest, readers, model, optimizer, team)
        lost = [f"rank{i}.pt" for i in range(len(manifest.checksums)) if i not in readers]
        without = f" without {', '.join(lost)}, which no rank can read whole" if lost else ""
        if lost or not average:
            remarks.append(
                f"{folder} was saved by {then}. The run continues on {now}, from their "
                f"average{without}."
            )
    with together(team):
        part.keys_of_parameters(model, optimizer)
        part.check(own, model, optimizer)
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    part.install(own, model, optimizer)
    if evaluating:
        optimizer.eval()
    return own["extra"]


def _choose(
    root: Path, optimizer: GossipOptimizer, team: Team, average: bool
) -> tuple[_Found | None, list[str]]:
    """Return the newest checkpoint that can be read, and a word on those that it passes over."""
    group = names.lane(team.communicator, Participant(optimizer).parameters)
    place = _place(root, group, team.communicator)
    with together(team):
        own = survey.on_disk(place)
    entries = list(survey.newest_first(team.gather(own)))
    # What some gossip group did not complete was cut short, and does not count.
    seen = [entry.number for disk in team.communicator.gather(own) for entry in disk]
    common = set.intersection(*map(set, team.worker_ranks.gather([seen])))
    errors: list[Exception] = []
    for index, entry in enumerate(entries):
        if entry.number not in common:
            continue
        try:
            found = _open(place, entry, team, average)
        except (OSError, ValueError) as error:
            errors.append(error)
            continue
        # Another gossip group's checkpoint is none of this one's.
        foreign = None not in (group, found.manifest.group) and group != found.manifest.group
        if any(team.worker_ranks.gather([foreign])):
            return None, []
        resumes = f"The run resumes from {found.folder}, at step {entry.steps}"
        remarks = [f"{resumes}, since a newer checkpoint does not load: {e}" for e in errors[:1]]
        furthest = max(entries[index:], key=lambda other: other.steps)
        if furthest.steps > entry.steps:
            remarks.append(
                f"{resumes}, which was saved last. {survey.folder(place, furthest.number)} is "
                f"older, but of step {furthest.steps}. Pass that folder to resume from there."
            )
        return found, remarks
    if errors:
        raise errors[0]
    return None, []


def _open(place: Path, entry: survey.Entry, team: Team, average: bool) -> _Found:
    """Raise on all ranks if parts that are needed are missing or damaged."""
    communicator, folder = team.communicator, survey.folder(place, entry.number)
    manifest = survey.manifest_of(place, entry, team)
    if not average and _savers(manifest) == _loaders(communicator):
        try:
            with together(team):
                own = files.read_part(folder, communicator.rank or 0, manifest)
            return _Found(folder, manifest, own, {})
        except (OSError, ValueError):
            if not communicator.may_grow:
                raise
    if readers := survey.readers(folder, manifest, team):
        return _Found(folder, manifest, None, readers)
    raise FileNotFoundError(
        f"Every part of {folder} is missing or damaged. Restore one from a backup."
    )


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


def _savers(manifest: files.Manifest) -> str:
    return _describe(manifest.workers, manifest.simulated)


def _loaders(communicator: Communicator) -> str:
    return _describe(communicator.size, communicator.rank is None)


def _describe(workers: int, simulated: bool) -> str:
    return f"{workers} {'simulated worker' if simulated else 'rank'}{'s' * (workers > 1)}"


def _communicator_of(optimizer: GossipOptimizer) -> Communicator:
    if not isinstance(optimizer, GossipOptimizer):
        raise ValueError(
            "The arguments are the path, the model and one of this package's optimizers, but the "
            f"optimizer is a {type(optimizer).__name__}. If it wraps one, pass its .optimizer."
        )
    return optimizer.communicator
