"""Which checkpoints the ranks' disks hold between them: which to load, and which may go.

The ranks may share a directory or each have their own, and a disk may have missed some saves.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchdprox.checkpoint import files
from torchdprox.checkpoint.together import Team, together


class Entry(NamedTuple):
    """A checkpoint. Sites that saved apart may have given one number to different steps."""

    number: int  # Zero for a folder that the user named.
    steps: int  # UNKNOWN if the manifest cannot be read.


UNKNOWN = -1


def on_disk(place: Path) -> list[Entry]:
    """Return the complete checkpoints in a directory, or the one that it is."""
    numbers = [0] if files.is_complete(place) else files.numbers(place, complete=True)
    return [Entry(number, _steps(folder(place, number))) for number in sorted(numbers)]


def folder(place: Path, number: int) -> Path:
    return files.folder_of(place, number) if number else place


def newest_first(disks: list[list[Entry]]) -> Iterator[Entry]:
    """Yield each checkpoint once.

    On one disk, the numbers tell which was saved last. Between disks, the further step goes first.
    """
    while any(disks):
        superseded = {entry for disk in disks for entry in disk[:-1]}
        last = {disk[-1] for disk in disks if disk} - superseded
        newest = max(last, key=lambda entry: (entry.steps, entry.number))
        yield newest
        disks = [[entry for entry in disk if entry != newest] for disk in disks]


def manifest_of(place: Path, entry: Entry, team: Team) -> files.Manifest:
    """A manifest on any rank's disk proves that all of its group's parts were written."""
    communicator, path = team.communicator, folder(place, entry.number)
    with together(team):
        own = files.read_manifest(path) if entry in on_disk(place) else None
    found = list(filter(None, communicator.gather(own)))
    with together(team):
        if not found:
            raise FileNotFoundError(f"{path} was not completed by every gossip group.")
        if any(other != found[0] for other in found) and not communicator.may_grow:
            raise ValueError(
                f"The ranks see different checkpoints under the name {path}. Give them the files "
                "of one run."
            )
    return found[0]


def readers(path: Path, manifest: files.Manifest, team: Team) -> dict[int, int]:
    """Return a rank for each part that some rank can read whole. The ranks share the checking."""
    communicator = team.communicator
    rank, parts = communicator.rank or 0, range(len(manifest.checksums))
    seen = communicator.gather([i for i in parts if files.part_of(path, i).is_file()])
    untried = {i: [other for other, visible in enumerate(seen) if i in visible] for i in parts}
    found: dict[int, int] = {}
    while untried := {i: ranks for i, ranks in untried.items() if ranks and i not in found}:
        tried = {i: ranks.pop(i % len(ranks)) for i, ranks in untried.items()}
        whole = [i for i in tried if tried[i] == rank and files.is_whole(path, i, manifest)]
        found |= {i: tried[i] for share in communicator.gather(whole) for i in share}
    # A worker's part is of use only with all of its shards.
    common = set.intersection(*map(set, team.worker_ranks.gather([list(found)])))
    return {index: found[index] for index in sorted(common)}


def outdated(root: Path, steps: int, keep: int | None, team: Team) -> list[int]:
    """Return the numbers on this rank's disk that a new checkpoint of this step replaces.

    It replaces none of a later or an unknown step. Only those that load count towards `keep`.
    """
    with together(team):
        begun, own = files.numbers(root), on_disk(root)
    disks = team.gather(own)
    kept, spare = set(), None if keep is None else keep - 1
    for entry in newest_first(disks):
        if spare is None or not 0 <= entry.steps <= steps:
            kept.add(entry)
        elif spare:
            kept.add(entry)
            spare -= _loads(root, entry, team)
    # Here, its manifest may be missing while the part is good.
    awaited = {entry.number for entry in kept} - {entry.number for entry in own}
    return sorted(set(begun) - awaited - {entry.number for entry in own if entry in kept})


def _loads(root: Path, entry: Entry, team: Team) -> bool:
    try:
        manifest = manifest_of(root, entry, team)
    except (OSError, ValueError):
        return False
    needed = 1 if team.communicator.may_grow else len(manifest.checksums)
    return len(readers(folder(root, entry.number), manifest, team)) >= needed


def _steps(path: Path) -> int:
    try:
        return files.read_manifest(path).steps
    except (OSError, ValueError):
        return UNKNOWN
