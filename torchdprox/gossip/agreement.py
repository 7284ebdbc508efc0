"""Makes sure that all ranks were set up alike."""

from __future__ import annotations

import zlib

from torchdprox.gossip.communicator import Communicator
from torchdprox.gossip.pickles import plain_data_only

STEPS = "the steps taken"
EQUAL_STEPS_FIX = (
    "All ranks must take equally many steps: wrap each loader in tdp.data.equal_steps(), and "
    "stop early only on a number that they share."
)
_SHOWN = 4


def digest(settings: dict[str, str]) -> int:
    return zlib.crc32(repr(settings).encode())


def require_agreement(communicator: Communicator, settings: dict[str, str]) -> None:
    """Raise ValueError on every rank if any rank's settings differ from rank 0's."""
    with plain_data_only():
        digests = communicator.gather(digest(settings))
    odd = next((rank for rank, value in enumerate(digests) if value != digests[0]), None)
    if odd is None:
        return
    with plain_data_only():
        shared = communicator.gather(settings if communicator.rank in (0, odd) else {})
    first, other = shared[0], shared[odd]
    lines = [
        f"  {name}: {first.get(name, 'absent')} on rank 0, "
        f"{other.get(name, 'absent')} on rank {odd}"
        for name in {**first, **other}
        if first.get(name) != other.get(name)
    ]
    if len(lines) > _SHOWN:
        lines[_SHOWN:] = [f"  and {len(lines) - _SHOWN} more"]
    fix = (
        "Give every rank the same topology and options, and the same parameters in the same order."
    )
    if first.get(STEPS) != other.get(STEPS):
        fix = EQUAL_STEPS_FIX
    raise ValueError("\n".join(["The ranks differ in", *lines, fix]))


def differences(here: dict[str, str], there: dict[str, str]) -> str:
    """Name the first few settings in which this worker differs from another."""
    found = [
        f"{name} ({here.get(name, 'absent')} here, {there.get(name, 'absent')} there)"
        for name in there | here
        if here.get(name) != there.get(name)
    ]
    more = f" and {len(found) - _SHOWN} more" if len(found) > _SHOWN else ""
    return "; ".join(found[:_SHOWN]) + more
