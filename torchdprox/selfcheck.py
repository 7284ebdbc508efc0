"""Checks the three optimizers on this machine's GPUs against the CPU's results.

python -m torchdprox.selfcheck
"""

from __future__ import annotations

import argparse
import faulthandler
import os
import platform
import statistics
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
from torchdprox._device import synchronize
from torchdprox._shards import local, whole

__all__: list[str] = []

_STEPS, _MOST_RANKS, _TIME_LIMIT = 24, 4, 300
# Of the distance that the weights move. One rounding the other way changes a compressed run.
_LIMITS = {"float32": 1e-3, "int8": 0.01, "int4": 0.05, "int2": 0.2, "bfloat16": 0.1}
_TIMED = 64, 256, 512  # The matrices whose step is timed: their number and shape.


class _Machine(NamedTuple):
    device: str  # Its type. ROCm's is "cuda" too.
    ranks: int
    backend: str

    def device_of(self, rank: int) -> torch.device:
        """Over gloo, all ranks share one."""
        return (
            torch.device(self.device, rank) if self.backend == "nccl" else torch.device(self.device)
        )


class _Case(NamedTuple):
    optimizer: str
    network: str
    precision: str  # Of the messages, or for "bfloat16" of the weights.
    prox: str

    def shards(self, ranks: int) -> int:
        return 2 if self.network == "FSDP2" and ranks == _MOST_RANKS else 1

    def __str__(self) -> str:
        return ", ".join(self)


_CASES = [
    _Case("Streaming", "all-reduce", "int2", "L1"),
    _Case("Streaming", "all-reduce", "float32", "Sparsity"),
    _Case("Streaming", "ring", "bfloat16", "L1"),
    _Case("Decentralized", "ring", "float32", "L1"),
    _Case("Decentralized", "all-reduce", "int4", "L1"),
    _Case("DProx", "all-reduce", "float32", "Sparsity"),
    _Case("DProx", "ring", "int8", "L1"),
    _Case("Streaming", "FSDP2", "float32", "L1"),
]


def _cases(machine: _Machine) -> list[_Case]:
    """FSDP2 needs a backend for the device itself."""
    can_shard = machine.backend == "nccl" or machine.device == "cpu"
    return [case for case in _CASES if can_shard or case.network != "FSDP2"]


def _start() -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, 4))


def _network(case: _Case, workers: int, group: object, *, simulated: bool) -> tdp.Communicator:
    compression = case.precision if case.precision.startswith("int") else None
    if case.network == "ring":
        gossip = tdp.SimulatedGossip if simulated else tdp.DistributedGossip
        return gossip(tdp.topology.ring(workers), compression=compression)
    if simulated:
        return tdp.SimulatedAllReduce(workers, compression=compression)
    return tdp.AllReduce(group=group, compression=compression)


def _train(case: _Case, ranks: int, rank: int | None, device: torch.device) -> Tensor:
    """Return the delivered weights of one rank, or with None those of the simulator."""
    shards, group = case.shards(ranks), None
    workers, dtype = (
        ranks // shards,
        torch.bfloat16 if case.precision == "bfloat16" else torch.float32,
    )
    model = (_start() if rank is not None else tdp.Replicas(_start(), workers)).to(device, dtype)
    inputs = torch.randn(_STEPS, workers, 8, 16) + torch.arange(workers).view(-1, 1, 1) / workers
    # Unlike targets, so that an average at the end cannot make up for missing exchanges.
    targets = inputs @ torch.randn(workers, 16, 4) / 4
    if case.network == "FSDP2" and dist.is_initialized():
        from torch.distributed.fsdp import fully_shard

        names = "workers", "shards"
        mesh = dist.init_device_mesh(device.type, (workers, shards), mesh_dim_names=names)
        fully_shard(model, mesh=mesh["shards"])
        group = mesh.get_group("workers")
    prox = tdp.prox.L1(1e-3) if case.prox == "L1" else tdp.prox.Sparsity(0.5, _STEPS)
    groups = tdp.param_groups(model, prox)
    network = _network(case, workers, group, simulated=rank is None)
    if case.optimizer == "DProx":
        optimizer = tdp.DProx(groups, 0.02, communicator=network)
    else:
        optimizer = getattr(tdp, case.optimizer)(torch.optim.AdamW(groups, 0.01), network, every=4)
    optimizer.attach(model)
    own = slice(None) if rank is None else rank // shards
    data = (part[:, own].to(device, dtype) for part in (inputs, targets))
    for batch, target in zip(*data, strict=True):
        optimizer.zero_grad()
        (model(batch) - target).square().mean((-2, -1)).sum().backward()
        optimizer.step()
        if dist.is_initialized():
            _all_reduce_ones(device)
    optimizer.finalize()
    return _flat(model.worker(0) if isinstance(model, tdp.Replicas) else model)


def _all_reduce_ones(device: torch.device) -> None:
    """A collective of the user's, as `Trainer` makes while a fragment travels."""
    ones = torch.ones(1, device=device if dist.get_backend() == "nccl" else "cpu")
    dist.all_reduce(ones)
    if ones.item() != dist.get_world_size():
        raise RuntimeError(f"An all-reduce of ones gave {ones.item():g}.")


def _step_times(device: torch.device) -> list[float]:
    """Return the seconds of AdamW's step, alone and inside `Streaming`, without any waiting."""
    params = [torch.randn(_TIMED[1:], device=device).requires_grad_() for _ in range(_TIMED[0])]
    for param in params:
        param.grad = torch.randn_like(param)
    inner, network = torch.optim.AdamW(params), tdp.AllReduce(compression="int2")

    def seconds(optimizer: torch.optim.Optimizer) -> float:
        network.gather(None)  # Lets the fragment in flight arrive.
        synchronize(device)
        start = time.perf_counter()
        optimizer.step()
        synchronize(device)
        return time.perf_counter() - start

    alone, wrapper = [seconds(inner) for _ in range(5)], tdp.Streaming(inner, network)
    wrapped = [seconds(wrapper) for _ in range(11)]
    network.gather(None)
    return [statistics.median(alone), statistics.median(wrapped)]


def _flat(model: nn.Module) -> Tensor:
    wholes = (whole(param, local(param).detach()[None]) for param in model.parameters())
    return torch.cat([rows.flatten().float().cpu() for rows in wholes])


def _run_rank(rank: int, machine: _Machine, folder: str) -> None:
    torch.set_num_threads(1)
    faulthandler.dump_traceback_later(_TIME_LIMIT / 2)  # Shows where a rank hangs.
    os.environ["NVIDIA_TF32_OVERRIDE"] = "0"  # TF32 rounds by more than the limits allow.
    device, limit = machine.device_of(rank), timedelta(seconds=_TIME_LIMIT)
    if machine.backend == "nccl":
        torch.cuda.set_device(device)
    store = Path(folder, "store").as_uri()
    dist.init_process_group(machine.backend, store, limit, machine.ranks, rank)
    _all_reduce_ones(device)
    Path(folder, f"connected-{rank}").touch()
    for index, case in enumerate(_cases(machine)):
        torch.save(_train(case, machine.ranks, rank, device), Path(folder, f"{index}-{rank}.pt"))
    torch.save(_step_times(device), Path(folder, f"times-{rank}.pt"))
    dist.destroy_process_group()


def _run_ranks(machine: _Machine, folder: str) -> str:
    """Return what went wrong, if anything."""
    context = start_processes(_run_rank, (machine, folder), machine.ranks, join=False)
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
    expected = _train(case, len(results), None, torch.device("cpu"))
    error = float((results[0] - expected).norm() / (expected - _flat(_start())).norm())
    limit = _LIMITS[case.precision]
    return f"{'ok' if error <= limit else 'FAILED'}: off by {error:.0e}, of {limit:.0e} allowed"


def _report(machine: _Machine, folder: Path) -> bool:
    """Print how each case went, and return whether all passed."""
    ranks = machine.ranks
    if len(list(folder.glob("connected-*"))) < ranks:
        print("torch's own all-reduce did not work, so nothing was checked. See NCCL_DEBUG=INFO.")
        return False
    passed, reached = True, True
    for index, case in enumerate(_cases(machine)):
        paths = [folder / f"{index}-{rank}.pt" for rank in range(ranks)]
        if all(path.exists() for path in paths):
            verdict = _verdict(case, [torch.load(path) for path in paths])
        else:
            verdict, reached = "FAILED: it did not finish" if reached else "not run", False
        print(f"  {case!s:44} {verdict}")
        passed = passed and verdict.startswith("ok")
    if (times := folder / "times-0.pt").exists():
        alone, wrapped = (1e3 * seconds for seconds in torch.load(times))
        print(
            f"Streaming adds {wrapped - alone:.1f} ms to AdamW's step of {alone:.1f} ms, for "
            f"{_TIMED[0]} matrices of {_TIMED[1]} × {_TIMED[2]}."
        )
    return passed


def _find_gpus() -> tuple[_Machine, str] | None:
    """Return how to run on them, and their names. Two ranks share a single one."""
    if torch.cuda.is_available() and (count := min(torch.cuda.device_count(), _MOST_RANKS)):
        stack = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        names = f"{', '.join(map(torch.cuda.get_device_name, range(count)))}, with {stack}"
        has_nccl = count > 1 and dist.is_nccl_available()
        return _Machine("cuda", count, "nccl") if has_nccl else _Machine("cuda", 2, "gloo"), names
    return (
        (_Machine("mps", 2, "gloo"), "Apple's MPS") if torch.backends.mps.is_available() else None
    )


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m torchdprox.selfcheck", description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="check four ranks on the CPU instead")
    on_cpu = parser.parse_args(arguments).cpu
    versions = f"torch {torch.__version__}, Python {platform.python_version()}"
    print(f"torchdprox {tdp.__version__}, {versions}, {platform.system()}")
    found = (_Machine("cpu", _MOST_RANKS, "gloo"), "the CPU") if on_cpu else _find_gpus()
    if found is None:
        print("torch finds no GPU here, so nothing was checked. Pass --cpu to check the CPU.")
        return 2
    machine, names = found
    print(f"{machine.ranks} ranks over {machine.backend}, on {names}")
    with tempfile.TemporaryDirectory() as folder:
        if problem := _run_ranks(machine, folder):
            print(problem)
        if not _report(machine, Path(folder)) or problem:
            print("The check failed. Please paste all of this into an issue.")
            return 1
    print("All agree with the CPU's simulator, and so did an all-reduce after every step.")
    if machine.ranks < _MOST_RANKS:
        print("It takes two GPUs to check NCCL, and four to check workers that FSDP2 has sharded.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
