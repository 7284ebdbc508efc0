"""torchdprox and its peers behind one interface, for benchmarks on real ranks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel

import torchdprox as tdp

Trainer = Callable[[Tensor, Tensor], None]  # Takes one step on features and labels.


def nesterov(params: Any, lr: float) -> torch.optim.SGD:
    return torch.optim.SGD(params, lr, momentum=0.9, nesterov=True, fused=True)


def adamw(params: Any, lr: float) -> torch.optim.AdamW:
    return torch.optim.AdamW(params, lr, fused=True)


def stepper(model: nn.Module, optimizer: Any) -> Trainer:
    def step(features: Tensor, labels: Tensor) -> None:
        optimizer.zero_grad()
        cross_entropy(model(features), labels).backward()
        optimizer.step()

    return step


def ddp(
    model: nn.Module, lr: float, *, fp16: bool = False, inner: Callable[..., Any] = nesterov
) -> Trainer:
    wrapped = DistributedDataParallel(model, gradient_as_bucket_view=True, bucket_cap_mb=4)
    if fp16:
        wrapped.register_comm_hook(None, fp16_compress_hook)
    return stepper(wrapped, inner(model.parameters(), lr))


def post_local_sgd(model: nn.Module, lr: float) -> Trainer:
    """Local steps from the start, averaged every fourth step. No gradient is ever reduced."""
    averager = PeriodicModelAverager(period=4, warmup_steps=0)
    optimizer = PostLocalSGDOptimizer(nesterov(model.parameters(), lr), averager)
    return stepper(model, optimizer)


def decent_dp(model: nn.Module, lr: float) -> Trainer:
    from decent_dp.ddp import DecentralizedDataParallel

    wrapped = DecentralizedDataParallel(
        model,
        lambda named: nesterov([param for _, param in named], lr),
        topology="one-peer-exp",
        bucket_size_in_mb=4,
    )
    # Its backward pass also takes the step.
    return lambda features, labels: cross_entropy(wrapped(features), labels).backward()


def gossip(compression: str | None) -> tdp.DistributedGossip:
    topology = tdp.topology.one_peer_exponential(dist.get_world_size())
    return tdp.DistributedGossip(topology, compression=compression)


def dprox(
    model: nn.Module, lr: float, *, compression: str | None = None, **options: bool
) -> Trainer:
    optimizer = tdp.DProx(model.parameters(), lr, communicator=gossip(compression), **options)
    return stepper(model, optimizer)


def decentralized(
    model: nn.Module,
    lr: float,
    *,
    every: int,
    compression: str | None = None,
    inner: Callable[..., Any] = nesterov,
) -> Trainer:
    optimizer = tdp.Decentralized(inner(model.parameters(), lr), gossip(compression), every=every)
    return stepper(model, optimizer)


TRAINERS: dict[str, Callable[[nn.Module, float], Trainer]] = {
    "DDP": ddp,
    "DDP, fp16 hook": partial(ddp, fp16=True),
    "DDP, AdamW": partial(ddp, inner=adamw),
    "PostLocalSGD": post_local_sgd,
    "decent-dp": decent_dp,
    "DProx": dprox,
    "DProx, overlap": partial(dprox, overlap=True),
    "DProx, no compiler": partial(dprox, compile=False),
    "DProx, int8": partial(dprox, compression="int8"),
    "DProx, int4": partial(dprox, compression="int4"),
    "Decentralized, every=4, int4": partial(decentralized, every=4, compression="int4"),
    "Decentralized, every=8, int4": partial(decentralized, every=8, compression="int4"),
    "Decentralized, every=8, AdamW": partial(decentralized, every=8, inner=adamw),
}
