"""The workers that `benchmarks.failures.churn` and `benchmarks.failures.sites` start."""

import os
import sys
import time
import warnings
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

import torchdprox as tdp
from benchmarks.harness import torchft_peer
from examples.example_data import draw

WORKERS, BATCH, LR = 4, 32, 0.05
TIMEOUT = 2.0  # Of every method, in seconds.
PERIOD = 0.02  # A step lasts at least this long, as if an accelerator took it.
SAVE_EVERY, EVERY = 50, 8
HEAVY_LAYERS, HEAVY_WIDTH = 16, 512
HEAVY_BYTES = 4 * HEAVY_LAYERS * HEAVY_WIDTH**2


def mlp(images: torch.Tensor) -> nn.Module:
    hidden = nn.Linear(images[0].numel(), 64)
    return nn.Sequential(nn.Flatten(), hidden, nn.ReLU(), nn.Linear(64, 10))


def streaming_on(model: nn.Module, network: tdp.Communicator) -> tdp.Streaming:
    inner = torch.optim.SGD(model.parameters(), 2 * LR, weight_decay=1e-3)
    return tdp.Streaming(inner, network, every=EVERY)


class Training:
    """A worker's model and shard. It logs each step as "worker pid step time" in `steps.log`."""

    def __init__(self, folder: Path, worker: int) -> None:
        torch.set_num_threads(1)
        self.images, self.labels, shards, self.steps, self._period = torch.load(folder / "job.pt")
        torch.manual_seed(0)
        self.model = mlp(self.images)
        torch.manual_seed(os.getpid())
        self._folder, self._worker, self._shard = folder, worker, shards[worker : worker + 1]
        self._log = (folder / "steps.log").open("ab", buffering=0)
        self._due = 0.0

    def dprox(
        self, gossip: tdp.Communicator
    ) -> tuple[tdp.DProx, torch.optim.lr_scheduler.LRScheduler]:
        optimizer = tdp.DProx(self.model.parameters(), LR, weight_decay=1e-3, communicator=gossip)
        return optimizer, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)

    def step(self, optimizer: torch.optim.Optimizer) -> None:
        time.sleep(max(0.0, self._due - time.monotonic()))
        self._due = time.monotonic() + self._period
        rows = draw(self._shard, BATCH)[0]
        optimizer.zero_grad()
        nn.functional.cross_entropy(self.model(self.images[rows]), self.labels[rows]).backward()
        optimizer.step()

    def log(self, step: int) -> None:
        self._log.write(f"{self._worker} {os.getpid()} {step} {time.monotonic()}\n".encode())

    def deliver(self) -> None:
        torch.save(self.model, self._folder / f"model{self._worker}.pt")


def credentials_in(folder: Path) -> Path | None:
    """The run is closed if its folder holds credentials."""
    return next(folder.glob("*.pem"), None)


def elastic(folder: Path, worker: int, address: str) -> None:
    warnings.simplefilter("ignore", RuntimeWarning)
    job = Training(folder, worker)
    options = {"timeout": TIMEOUT, "patience": 120, "name": str(worker)}
    options["credentials"] = credentials_in(folder)
    optimizer, scheduler = job.dprox(tdp.ElasticGossip(tdp.topology.ring, address, **options))
    while optimizer.steps < job.steps:
        job.step(optimizer)
        scheduler.step()
        job.log(optimizer.steps)
    optimizer.finalize()
    job.deliver()


def site(folder: Path, worker: int, address: str, **options: float) -> tdp.ElasticGossip:
    warnings.simplefilter("ignore")
    options |= {"name": str(worker), "credentials": credentials_in(folder), "patience": 120}
    return tdp.ElasticGossip(tdp.topology.complete, address, compression="int2", **options)


def streaming(folder: Path, worker: int, address: str, founders: int = 1) -> None:
    """It saves to a disk of its own. After all have died, they wait for each other."""
    job, disk = Training(folder, worker), folder / f"disk{worker}"
    gossip = site(folder, worker, address, timeout=TIMEOUT, min_workers=founders)
    optimizer = streaming_on(job.model, gossip)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, job.steps)
    optimizer.attach(job.model, scheduler)
    tdp.checkpoint.load(disk, job.model, optimizer, missing_ok=True)
    if founders > 1 and gossip.rank == 0:
        (folder / "resumed").write_text(str(optimizer.steps))
    gossip.min_workers = 1
    while optimizer.steps < job.steps:
        job.step(optimizer)
        scheduler.step()
        job.log(optimizer.steps)
        if optimizer.steps % SAVE_EVERY == 0 and tdp.checkpoint.save(disk, job.model, optimizer):
            with (folder / "saves.log").open("a") as log:
                log.write(f"{optimizer.steps}\n")
    optimizer.finalize()
    job.deliver()


def heavy(folder: Path, worker: int, address: str) -> None:
    """A large model whose steps cost little beside their exchange. It never ends."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    params = [nn.Parameter(torch.randn(HEAVY_WIDTH, HEAVY_WIDTH)) for _ in range(HEAVY_LAYERS)]
    torch.manual_seed(worker + 1)
    for param in params:
        param.grad = torch.randn_like(param)
    gossip = site(folder, worker, address, timeout=30, min_workers=WORKERS)
    optimizer = tdp.Streaming(torch.optim.SGD(params, 1e-3), gossip, every=EVERY, flatten=False)
    gossip.min_workers = 1
    with (folder / "steps.log").open("ab", buffering=0) as log:
        while True:
            optimizer.step()
            log.write(f"{worker} {os.getpid()} {optimizer.steps} {time.monotonic()}\n".encode())


def under_torchrun(folder: Path) -> None:
    store, rank, size = next(dist.rendezvous("env://"))
    store = dist.PrefixStore(os.environ["TORCHELASTIC_RESTART_COUNT"], store)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size)
    job = Training(folder, rank)
    dist.barrier()
    optimizer, scheduler = job.dprox(
        tdp.DistributedGossip(tdp.topology.ring(size), timeout=TIMEOUT)
    )
    if saved := tdp.checkpoint.load(folder / "saved", job.model, optimizer, missing_ok=True):
        scheduler.load_state_dict(saved)
    while optimizer.steps < job.steps:
        job.step(optimizer)
        scheduler.step()
        job.log(optimizer.steps)
        if optimizer.steps % SAVE_EVERY == 0:
            tdp.checkpoint.save(folder / "saved", job.model, optimizer, scheduler.state_dict())


def lighthouse(address: str) -> None:
    """With the heartbeat and the tick of our own coordinator."""
    options = {"join_timeout_ms": 1000, "quorum_tick_ms": 50, "heartbeat_timeout_ms": 1000}
    host, port = address.rsplit(":", 1)
    with torchft_peer.lighthouse(host, int(port), min_replicas=1, **options):
        time.sleep(24 * 3600)


def local_sgd(folder: Path, worker: int, address: str) -> None:
    from torchft.local_sgd import LocalSGD

    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    os.dup2(os.open(folder / "torchft.log", os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    job = Training(folder, worker)
    optimizer = torch.optim.SGD(job.model.parameters(), LR, 0.9, weight_decay=1e-3, nesterov=True)

    def load(state: dict) -> None:
        job.model.load_state_dict(state["model"])
        optimizer.load_state_dict(state["optimizer"])

    def save() -> dict:
        return {"model": job.model.state_dict(), "optimizer": optimizer.state_dict()}

    own = torchft_peer.manager(
        worker, "127.0.0.1", address, TIMEOUT, load, save, min_replica_size=1
    )
    with own as manager, LocalSGD(manager, job.model, optimizer, EVERY):
        while (first := EVERY * manager.current_step()) < job.steps:
            for step in range(1, EVERY + 1):
                job.step(optimizer)
                job.log(first + step)


if __name__ == "__main__":
    under_torchrun(Path(sys.argv[1]))
