"""Checks the three optimizers on this machine's GPUs, over NCCL, against the CPU's results.

python -m torchdprox.selfcheck
"""

from __future__ import annotations

import argparse
import faulthandler
import os
import platform
import sys
import tempfile
import time
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.multiprocessing.spawn import start_processes

import torchdprox as tdp

__all__: list[str] = []

_STEPS, _MOST_RANKS, _TIME_LIMIT = 24, 4, 300
# Of the distance that the weights move. One rounding the other way changes a compressed run.
_LIMITS = {None: 1e-3, "int8": 0.01, "int4": 0.05, "int2": 0.2}


class _Case(NamedTuple):
    optimizer: str
    network: str
    compression: str | None
    prox: str

    def __str__(self) -> str:
        return f"{self.optimizer}, {self.network}, {self.compression or 'float32'}, {self.prox}"


_CASES = [
    _Case("Streaming", "all-reduce", None, "Sparsity"),
    _Case("Streaming", "ring", None, "L1"),
    _Case("Streaming", "ring", "int2", "L1"),
    _Case("Decentralized", "ring", None, "L1"),
    _Case("Decentralized", "all-reduce", "int4", "L1"),
    _Case("DProx", "all-reduce", None, "Sparsity"),
    _Case("DProx", "ring", "int8", "L1"),
]


def _start() -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, 4))


def _network(case: _Case, workers: int, *, simulated: bool) -> tdp.Communicator:
    if case.network == "ring":
        gossip = tdp.SimulatedGossip if simulated else tdp.DistributedGossip
        return gossip(tdp.topology.ring(workers), compression=case.compression)
    if simulated:
        return tdp.SimulatedAllReduce(workers, compression=case.compression)
    return tdp.AllReduce(compression=case.compression)


def _train(case: _Case, workers: int, rank: int | None, device: str) -> Tensor:
    """Return the delivered weights of one rank, or with None those of the simulator."""
    model = _start() if rank is not None else tdp.Replicas(_start(), workers)
    inputs = torch.randn(_STEPS, workers, 8, 16) + torch.arange(workers).view(-1, 1, 1) / workers
    # Unlike targets, so that an average at the end cannot make up for missing exchanges.
    targets = inputs @ torch.randn(workers, 16, 4) / 4
    prox = tdp.prox.L1(1e-3) if case.prox == "L1" else tdp.prox.Sparsity(0.5, _STEPS)
    groups = tdp.param_groups(model.to(device), prox)
    network = _network(case, workers, simulated=rank is None)
    if case.optimizer == "DProx":
        optimizer = tdp.DProx(groups, 0.02, communicator=network, compile=False)
    else:
        inner = torch.optim.AdamW(groups, 0.01)
        optimizer = getattr(tdp, case.optimizer)(inner, network, every=4, compile=False)
    optimizer.attach(model)
    own = slice(None) if rank is None else rank
    for batch, target in zip(inputs[:, own].to(device), targets[:, own].to(device), strict=True):
        optimizer.zero_grad()
        (model(batch) - target).square().mean((-2, -1)).sum().backward()
        optimizer.step()
    optimizer.finalize()
    return _flat(model.worker(0) if isinstance(model, tdp.Replicas) else model)


def _flat(model: nn.Module) -> Tensor:
    return torch.cat([param.detach().flatten().cpu() for param in model.parameters()])


def _run_rank(rank: int, ranks: int, on_gpus: bool, folder: str) -> None:
    torch.set_num_threads(1)
    faulthandler.dump_traceback_later(_TIME_LIMIT / 2)  # Shows where a rank hangs.
    if on_gpus:
        os.environ["NVIDIA_TF32_OVERRIDE"] = "0"  # TF32 rounds by more than the limits allow.
        torch.cuda.set_device(rank)
    backend, limit = "nccl" if on_gpus else "gloo", timedelta(seconds=_TIME_LIMIT)
    dist.init_process_group(backend, Path(folder, "store").as_uri(), limit, ranks, rank)
    device = f"cuda:{rank}" if on_gpus else "cpu"
    dist.all_reduce(torch.ones(1, device=device))
    if on_gpus:
        torch.cuda.synchronize()
    Path(folder, f"connected-{rank}").touch()
    for index, case in enumerate(_CASES):
        torch.save(_train(case, ranks, rank, device), Path(folder, f"{index}-{rank}.pt"))
    dist.destroy_process_group()


def _run_ranks(ranks: int, on_gpus: bool, folder: str) -> str:
    """Return what went wrong, if anything."""
    context = start_processes(_run_rank, (ranks, on_gpus, folder), ranks, join=False)
    deadline = time.monotonic() + _TIME_LIMIT
    try:
        while not context.join(1):
            if time.monotonic() > deadline:
                return f"The ranks had not finished after {_TIME_LIMIT} s."
    except Exception as error:
        return str(error).strip()
    finally:
        for process in context.processes:
            process.kill()
    return ""


def _verdict(case: _Case, results: Sequence[Tensor]) -> str:
    if not all(torch.equal(results[0], other) for other in results):
        return "FAILED: the ranks deliver different models, or NaN"
    expected = _train(case, len(results), None, "cpu")
    error = float((results[0] - expected).norm() / (expected - _flat(_start())).norm())
    limit = _LIMITS[case.compression]
    return f"{'ok' if error <= limit else 'FAILED'}: off by {error:.0e}, of {limit:.0e} allowed"


def _report(ranks: int, folder: Path) -> bool:
    """Print how each case went, and return whether all passed."""
    if len(list(folder.glob("connected-*"))) < ranks:
        print("torch's own all-reduce did not work, so nothing was checked. See NCCL_DEBUG=INFO.")
        return False
    passed, reached = True, True
    for index, case in enumerate(_CASES):
        paths = [folder / f"{index}-{rank}.pt" for rank in range(ranks)]
        if all(path.exists() for path in paths):
            verdict = _verdict(case, [torch.load(path) for path in paths])
        else:
            verdict, reached = "FAILED: it did not finish" if reached else "not run", False
        print(f"  {case!s:42} {verdict}")
        passed = passed and verdict.startswith("ok")
    return passed


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m torchdprox.selfcheck", description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="check two ranks over gloo instead")
    on_gpus = not parser.parse_args(arguments).cpu
    versions = f"torch {torch.__version__}, Python {platform.python_version()}"
    print(f"torchdprox {tdp.__version__}, {versions}, {platform.system()}")
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    ranks = min(gpus, _MOST_RANKS) if on_gpus else 2
    if on_gpus and not (ranks and dist.is_nccl_available()):
        lacking = "This torch has no NCCL" if ranks else "torch finds no GPU here"
        print(f"{lacking}, so nothing was checked. Pass --cpu to check two ranks over gloo.")
        return 2
    if on_gpus:
        names = ", ".join(map(torch.cuda.get_device_name, range(ranks)))
        nccl = ".".join(map(str, torch.cuda.nccl.version()))
        print(f"{ranks} rank(s) over NCCL {nccl}, with CUDA {torch.version.cuda}: {names}")
    else:
        print(f"{ranks} ranks over gloo, on the CPU")
    with tempfile.TemporaryDirectory() as folder:
        if problem := _run_ranks(ranks, on_gpus, folder):
            print(problem)
        if not _report(ranks, Path(folder)) or problem:
            print("The check failed. Please paste all of this into an issue.")
            return 1
    caveat = " With one GPU no message is sent, so only the updates were checked." * (ranks == 1)
    print(f"All agree with the CPU's simulator.{caveat}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
