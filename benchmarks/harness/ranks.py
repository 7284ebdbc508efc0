"""Calls a function on real ranks, and times steps there."""

import importlib
import json
import os
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from benchmarks.harness.links import launch

RANKS = 4


def on_ranks(
    function: Callable[..., Any],
    *arguments: object,
    ranks: int = RANKS,
    megabits: int | None = None,
    delay: float = 0,
) -> Any:
    """Return what `function` returns on rank 0. It and the arguments travel as JSON."""
    module = sys.modules[function.__module__].__spec__.name  # Its real name, also under -m.
    call = ["-m", __name__, module, function.__name__, json.dumps(arguments)]
    return json.loads(launch(call, ranks, megabits, delay).splitlines()[-1])


def time_block(step: Callable[[], None], steps: int, lead_in: int) -> float:
    """Return the slowest rank's seconds. After a lead-in, as much is in flight as at the end."""
    dist.barrier()
    for _ in range(lead_in):
        step()
    start = time.perf_counter()
    for _ in range(steps):
        step()
    seconds = torch.tensor(time.perf_counter() - start)
    time.sleep(0.5)  # Lets messages in flight land before a rival's turn.
    dist.all_reduce(seconds, dist.ReduceOp.MAX)
    return float(seconds)


def peak_bytes() -> int:
    """This process's highest resident memory. It needs Linux."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _serve(module: str, function: str, arguments: str) -> None:
    torch.set_num_threads(1)
    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    dist.init_process_group("gloo", os.environ["STORE"], rank=rank, world_size=size)
    result = getattr(importlib.import_module(module), function)(*json.loads(arguments))
    print(json.dumps(result), flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
