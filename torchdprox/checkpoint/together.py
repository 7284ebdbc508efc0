"""Makes a failure on one rank a failure on all, so that none is left waiting."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from torchdprox.gossip.communicator import Communicator

_KINDS = (FileNotFoundError, OSError, ValueError)


@contextmanager
def together(communicator: Communicator) -> Iterator[None]:
    """Wait for every rank to finish the block, which must send nothing, and raise if any failed."""
    try:
        yield
    except Exception as error:
        kind = next((kind for kind in _KINDS if isinstance(error, kind)), RuntimeError)
        communicator.gather((kind, str(error)))
        raise
    for rank, failure in enumerate(communicator.gather(None)):
        if failure is not None:
            kind, message = failure
            raise kind(f"On rank {rank}: {message}")
