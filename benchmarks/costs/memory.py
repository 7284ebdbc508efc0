"""Each rank's peak memory and its part of a checkpoint, in float32 model sizes. It needs Linux.

python -m benchmarks.costs.memory [--millions 25] [--set-ups NAME ...]

Four ranks take ten steps, save, and finalize. A peak is the resident memory above that of a rank
which has done all of this once on a tiny model.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn

import torchdprox as tdp
from benchmarks.harness.ranks import RANKS, on_ranks, peak_bytes

WIDTH, STEPS = 512, 10


def adamw(params: Any) -> torch.optim.Optimizer:
    return torch.optim.AdamW(params, 1e-4)


def gossip(compression: str | None = None) -> tdp.Communicator:
    return tdp.DistributedGossip(tdp.topology.one_peer_exponential(RANKS), compression=compression)


def streaming(params: Any, compression: str | None = "int2") -> torch.optim.Optimizer:
    return tdp.Streaming(adamw(params), tdp.AllReduce(compression=compression))


SET_UPS: dict[str, Callable[[nn.Module], Any]] = {
    "DDP": lambda model: adamw(model.parameters()),
    "Streaming": lambda model: streaming(model.parameters()),
    "Streaming, uncompressed": lambda model: streaming(model.parameters(), None),
    "Streaming, Sparsity": lambda m: streaming(tdp.param_groups(m, tdp.prox.Sparsity(0.5, 9))),
    "Decentralized": lambda m: tdp.Decentralized(adamw(m.parameters()), gossip("int4"), every=8),
    "DProx": lambda model: tdp.DProx(model.parameters(), 1e-3, communicator=gossip()),
}


def run(name: str, layers: int, width: int, folder: Path) -> dict[str, float]:
    floor = peak_bytes()
    model = nn.Sequential(*(nn.Linear(width, width) for _ in range(layers)))
    size, optimizer = sum(param.nbytes for param in model.parameters()), SET_UPS[name](model)
    forward = nn.parallel.DistributedDataParallel(model) if name == "DDP" else model
    start = time.process_time()
    for _ in range(STEPS):
        optimizer.zero_grad()
        x = torch.randn(4, width)
        (forward(x) - x).square().mean().backward()
        optimizer.step()
    result = {"CPU seconds a step": (time.process_time() - start) / STEPS}
    result["training"] = (peak_bytes() - floor) / size
    if name != "DDP":
        saved = tdp.checkpoint.save(folder, model, optimizer)
        result["with a save"] = (peak_bytes() - floor) / size
        optimizer.finalize(model)
        result["with finalize"] = (peak_bytes() - floor) / size
        result["a part"] = (saved / "rank0.pt").stat().st_size / size
    return result


def measure(name: str, layers: int, folder: str) -> dict[str, float]:
    run(name, 8, 32, Path(folder, "warm-up"))
    own: list[Any] = [None] * RANKS
    torch.distributed.all_gather_object(own, run(name, layers, WIDTH, Path(folder, "run")))
    return {key: max(result[key] for result in own) for key in own[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=float, default=25, help="of parameters")
    parser.add_argument("--set-ups", nargs="+", choices=SET_UPS, default=SET_UPS, metavar="NAME")
    args = parser.parse_args()
    layers = max(1, round(args.millions * 1e6 / WIDTH**2))
    for name in args.set_ups:
        with tempfile.TemporaryDirectory() as folder:
            result = on_ranks(measure, name, layers, folder)
        print(f"{name:24}", *(f"{key} {value:.2f} " for key, value in result.items()), flush=True)


if __name__ == "__main__":
    main()
