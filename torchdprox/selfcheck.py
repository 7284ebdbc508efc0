"""Checks the three optimizers on this machine's GPUs, over NCCL, against the CPU's results.

python -m torchdprox.selfcheck
"""

from __future__ import annotations

import argparse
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
_EXACT, _COMPRESSED = 1e-3, 0.2


class _Case(NamedTuple):
    optimizer: str
    network: str
    compression: str | None
    prox: str

    def __str__(self) -> str:
        return f"{self.optimizer}, {self.network}, {self.compression or 'float32'}, {self.prox}"


_CASES = [
    _Case("Streaming", "all-reduce", None, "Sparsity"),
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
    prox = tdp.prox.L1(1e-3) if case.prox == "L1" else tdp.prox.Sparsity(0.5, _STEPS)
    groups = tdp.param_groups(model.to(device), prox)
    network = _network(case, workers, simulated=rank is None)
    if case.optimizer == "DProx":
        optimizer = tdp.DProx(groups, 0.02, communicator=network)
    else:
        optimizer = getattr(tdp, case.optimizer)(torch.optim.AdamW(groups, 0.01), network, every=4)
    optimizer.attach(model)
    for batch in (inputs if rank is None else inputs[:, rank]).to(device):
        optimizer.zero_grad()
        (model(batch) - batch[..., :4]).square().mean((-2, -1)).sum().backward()
        optimizer.step()
    optimizer.finalize()
    return _flat(model.worker(0) if isinstance(model, tdp.Replicas) else model)


def _flat(model: nn.Module) -> Tensor:
    return torch.cat([param.detach().flatten().cpu() for param in model.parameters()])


def _run_rank(rank: int, ranks: int, on_gpus: bool, folder: str) -> None:
    torch.set_num_threads(1)
    if on_gpus:
        torch.cuda.set_device(rank)
    backend, limit = "nccl" if on_gpus else "gloo", timedelta(seconds=_TIME_LIMIT)
    dist.init_process_group(backend, Path(folder, "store").as_uri(), limit, ranks, rank)
    for index, case in enumerate(_CASES):
        weights = _train(case, ranks, rank, f"cuda:{rank}" if on_gpus else "cpu")
        torch.save(weights, Path(folder, f"{index}-{rank}.pt"))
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
    limit = _COMPRESSED if case.compression else _EXACT
    return f"{'ok' if error <= limit else 'FAILED'}: off by {error:.0e}, of {limit:.0e} allowed"


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m torchdprox.selfcheck", description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="check two ranks over gloo instead")
    on_gpus = not parser.parse_args(arguments).cpu
    versions = f"torch {torch.__version__}, Python {platform.python_version()}"
    print(f"torchdprox {tdp.__version__}, {versions}, {platform.system()}")
    ranks = min(torch.cuda.device_count(), _MOST_RANKS) if on_gpus else 2
    if on_gpus and not (ranks and dist.is_nccl_available()):
        lacking = "This torch has no NCCL" if ranks else "torch finds no GPU here"
        print(f"{lacking}, so nothing was checked. Pass --cpu to check two ranks over gloo.")
        return 2
    if on_gpus:
        names = ", ".join(map(torch.cuda.get_device_name, range(ranks)))
        print(f"{ranks} rank(s) over NCCL, with CUDA {torch.version.cuda}: {names}")
    else:
        print(f"{ranks} ranks over gloo, on the CPU")
    if ranks == 1:
        print("With one GPU no message is sent, so this checks the updates only.")
    with tempfile.TemporaryDirectory() as folder:
        problem, verdicts = _run_ranks(ranks, on_gpus, folder), []
        for index, case in enumerate(_CASES):
            paths = [Path(folder, f"{index}-{rank}.pt") for rank in range(ranks)]
            verdicts.append("FAILED: it did not finish")
            if all(path.exists() for path in paths):
                verdicts[-1] = _verdict(case, [torch.load(path) for path in paths])
            print(f"  {case!s:42} {verdicts[-1]}")
    passed = not problem and all(verdict.startswith("ok") for verdict in verdicts)
    print(problem or ("All agree with the CPU's simulator." if passed else "Please report this."))
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
