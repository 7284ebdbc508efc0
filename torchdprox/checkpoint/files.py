"""The files on disk, in format versions 1 to 3. Every released version must stay readable.

checkpoint-000007/rank0.pt, rank1.pt, …    one part for each process
checkpoint-000007/manifest.json            their checksums, written last
group-1/checkpoint-000007/…                the same for the gossip group from global rank 1

A checkpoint carries the lowest version that can hold it. Version 2 adds "group" to the manifest,
and its parts may hold optimizer states of version 2. The parts of version 3 may hold "attached",
and optimizer states of version 3.
"""

from __future__ import annotations

import contextlib
import json
import os
import pickle
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import torch

FORMAT_VERSION = 4
_MANIFEST = "manifest.json"
_FOLDER = re.compile(r"checkpoint-(\d{6,})")
_OUR_FILES = re.compile(r"(rank\d+\.pt|manifest\.json)(\.\d+\.tmp)?")
_FALL_BACK = "Restore it from a backup, or pass an older checkpoint's folder."


class Manifest(NamedTuple):
    workers: int
    simulated: bool
    steps: int
    checksums: list[int]  # Of each part, in rank order.
    group: int | None = None  # The first global rank of the savers, if the job had others.


def folder_of(root: Path, number: int) -> Path:
    return root / f"checkpoint-{number:06d}"


def part_of(folder: Path, rank: int) -> Path:
    return folder / f"rank{rank}.pt"


def numbers(root: Path, *, complete: bool = False) -> list[int]:
    """Return the numbers of the checkpoints under `root`."""
    if root.is_file():
        raise ValueError(
            f"{root} is a file, but a checkpoint is a directory with a file for each rank. "
            "Pass a directory."
        )
    matches = (_FOLDER.fullmatch(folder.name) for folder in root.glob("checkpoint-*"))
    found = [int(match[1]) for match in matches if match]
    return [number for number in found if not complete or is_complete(folder_of(root, number))]


def is_complete(folder: Path) -> bool:
    return (folder / _MANIFEST).exists()


def write_part(folder: Path, rank: int, part: dict[str, Any]) -> int:
    """Write a part, make sure that it opens, and return its checksum."""
    path = part_of(folder, rank)
    try:
        with _replacing(path, rank) as file:
            _save(part, file)
        torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except (pickle.PickleError, AttributeError, TypeError) as error:
        raise ValueError(
            "The checkpoint would not open with weights_only=True. `extra`, the parameter groups "
            "and the state of attached objects may hold tensors, Python numbers, strings, lists "
            "and dicts: save an object's state_dict(), and turn NumPy values into these."
        ) from error
    _sync(folder.parent)
    return _checksum(path)


def is_whole(folder: Path, rank: int, manifest: Manifest) -> bool:
    try:
        return _checksum(part_of(folder, rank)) == manifest.checksums[rank]
    except OSError:
        return False


def read_part(folder: Path, rank: int, manifest: Manifest) -> dict[str, Any]:
    path = part_of(folder, rank)
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is missing. Each rank must see its own part. Copy it there, or pass "
            "average=True to continue from the parts that are left."
        )
    if (checksum := _checksum(path)) != manifest.checksums[rank]:
        if checksum in manifest.checksums:
            owner = manifest.checksums.index(checksum)
            raise ValueError(f"{path} holds the state of rank {owner}. Give it its own name back.")
        raise ValueError(f"{path} is damaged, or belongs to another checkpoint. {_FALL_BACK}")
    return torch.load(path, map_location="cpu", weights_only=True)


def write_manifest(folder: Path, rank: int, manifest: Manifest, part_version: int) -> None:
    fields = {name: value for name, value in manifest._asdict().items() if value is not None}
    version = max(part_version, 1 if manifest.group is None else 2)
    if not is_complete(folder):
        with _replacing(folder / _MANIFEST, rank) as file:
            file.write(json.dumps({"format_version": version} | fields).encode())


def read_manifest(folder: Path) -> Manifest:
    path = folder / _MANIFEST
    try:
        fields = json.loads(path.read_bytes())
        known = fields.pop("format_version") <= FORMAT_VERSION
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged. {_FALL_BACK}") from error
    with contextlib.suppress(TypeError):
        if known:
            manifest = Manifest(**fields)
            if not isinstance(manifest.steps, int) or not isinstance(manifest.checksums, list):
                raise ValueError(f"{path} is damaged. {_FALL_BACK}")
            return manifest
    raise ValueError(
        f"{path} is in none of the format versions that this release reads, 1 to {FORMAT_VERSION}. "
        "Upgrade torchdprox."
    )


def remove(folder: Path) -> None:
    """Remove a checkpoint, whole or not. Other ranks may do so at once; users' own files stay."""
    with contextlib.suppress(OSError):
        (folder / _MANIFEST).unlink(missing_ok=True)
        for path in folder.iterdir():
            if _OUR_FILES.fullmatch(path.name):
                path.unlink(missing_ok=True)
        folder.rmdir()


def prune(root: Path, below: int) -> None:
    for number in numbers(root):
        if number < below:
            remove(folder_of(root, number))


def _save(part: dict[str, Any], file: IO[bytes]) -> None:
    """torch hides the system's error behind one of its own, about a position in the file."""
    try:
        torch.save(part, file)
    except RuntimeError as error:
        if isinstance(error.__context__, OSError):
            raise error.__context__ from None
        file.write(bytes(1 << 20))  # If the disk is at fault, this raises the real error.
        file.flush()
        raise


@contextlib.contextmanager
def _replacing(path: Path, rank: int) -> Iterator[IO[bytes]]:
    """Open a file that gets its name only once it is whole and on the disk."""
    temporary = path.with_name(f"{path.name}.{rank}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write {path}: {error.strerror or error}. Earlier checkpoints are intact. "
            "Free some space, or save elsewhere.",
        ) from error
    _sync(path.parent)


def _sync(folder: Path) -> None:
    with contextlib.suppress(OSError):  # Windows and some network file systems cannot.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _checksum(path: Path) -> int:
    total = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 20):
            total = zlib.crc32(chunk, total)
    return total
