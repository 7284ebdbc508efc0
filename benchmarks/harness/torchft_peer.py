"""Sets up torchft, for workers of one process each."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

os.environ.setdefault("RUST_LOG", "error")  # Or it logs every request. It is read on import.


@contextmanager
def lighthouse(host: str, port: int, **options: int) -> Iterator[str]:
    """Serve as torchft's coordinator, and yield the address."""
    from torchft.coordination import LighthouseServer

    server = LighthouseServer(f"{host}:{port}", **options)
    try:
        yield f"{host}:{server.address().rpartition(':')[2]}"
    finally:
        server.shutdown()


@contextmanager
def manager(
    worker: int,
    host: str,
    coordinator: str,
    seconds: float,
    load: Callable[[Any], None] = lambda state: None,
    save: Callable[[], Any] = dict,
    **options: Any,
) -> Iterator[Any]:
    """Yield a worker's `Manager`, with a time-out of `seconds`."""
    from torchft import Manager, ProcessGroupGloo
    from torchft.checkpointing.pg_transport import PGTransport

    timeout = timedelta(seconds=seconds)
    store, group = dist.TCPStore(host, 0, is_master=True), ProcessGroupGloo(timeout)
    own = Manager(
        group,
        load,
        save,
        use_async_quorum=False,
        timeout=timeout,
        rank=0,
        world_size=1,
        store_addr=host,
        store_port=store.port,
        lighthouse_addr=f"http://{coordinator}",
        replica_id=str(worker),
        hostname=host,
        checkpoint_transport=PGTransport(group, timeout, torch.device("cpu")),
        **options,
    )
    try:
        yield own
    finally:
        own.shutdown(wait=False)
