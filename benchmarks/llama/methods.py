"""`Streaming` and its peers around one model. Each is a context that yields its `Parts`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest import mock

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.distributed.algorithms.ddp_comm_hooks import post_localSGD_hook as local_sgd
from torch.distributed.algorithms.model_averaging import averagers, utils
from torch.nn.parallel import DistributedDataParallel

import torchdprox as tdp
from benchmarks.harness import torchft_peer
from benchmarks.harness.links import own_address
from benchmarks.harness.search import Setting
from examples.character_model import adamw
from torchdprox.optim.streaming.flatten import orthogonalise_

# These trade the time of a step for the number of steps, so the best one depends on the link.
PERIODS = tuple({"every": every} for every in (4, 8, 16))
POWER_SGD_RANKS = tuple({"rank": rank} for rank in (4, 8, 16))


class Parts(NamedTuple):
    forward: nn.Module
    optimizers: list[torch.optim.Optimizer]
    finish: Callable[[], object] = lambda: None  # Leaves the model that counts on rank 0.


def wrapped(model: nn.Module, warm_up: int | None, bucket_mb: int = 2) -> nn.Module:
    """Without a `warm_up`, this process takes all ranks' batches, which is the same."""
    if warm_up is None:
        return model
    options = {"gradient_as_bucket_view": True, "forward_sync_buffers": False}
    return DistributedDataParallel(model, bucket_cap_mb=bucket_mb, **options)


def averaging(model: nn.Module) -> Callable[[], None]:
    return lambda: utils.average_parameters(model.parameters(), dist.group.WORLD)


@contextmanager
def ddp(model: nn.Module, warm_up: int | None, lr: float) -> Iterator[Parts]:
    yield Parts(wrapped(model, warm_up), [adamw(model.parameters(), lr)])


@contextmanager
def fp16_hook(model: nn.Module, warm_up: int, lr: float) -> Iterator[Parts]:
    forward = wrapped(model, warm_up)
    forward.register_comm_hook(None, default_hooks.fp16_compress_hook)
    yield Parts(forward, [adamw(model.parameters(), lr)])


@contextmanager
def power_sgd(model: nn.Module, warm_up: int, lr: float, rank: int) -> Iterator[Parts]:
    """In one bucket, since the hook's chained all-reduces of several would cross on gloo."""
    forward = wrapped(model, warm_up, bucket_mb=1000)
    options = {"min_compression_rate": 1, "batch_tensors_with_same_shape": True}
    state = powerSGD_hook.PowerSGDState(None, rank, max(2, warm_up), **options)
    forward.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    yield Parts(forward, [adamw(model.parameters(), lr)])


@contextmanager
def post_local_sgd(model: nn.Module, warm_up: int, lr: float, every: int) -> Iterator[Parts]:
    forward, optimizer = wrapped(model, warm_up), adamw(model.parameters(), lr)
    state = local_sgd.PostLocalSGDState(None, None, warm_up, post_local_gradient_allreduce=False)
    forward.register_comm_hook(state, local_sgd.post_localSGD_hook)
    averager = averagers.PeriodicModelAverager(every, warm_up)
    optimizer.register_step_post_hook(lambda *_: averager.average_parameters(model.parameters()))
    yield Parts(forward, [optimizer], averaging(model))


@contextmanager
def muon(model: nn.Module, warm_up: int | None, lr: float) -> Iterator[Parts]:
    """torch's, on the blocks' matrices. It gets our float32 iteration, as bfloat16 is slow here."""

    def in_float32(update: Tensor, *_: object) -> Tensor:
        x = update[None] / update.norm().clamp(min=1e-7)
        is_tall = x.shape[1] > x.shape[2]
        orthogonalise_(stacks := [x.mT if is_tall else x])
        return stacks[0][0].T if is_tall else stacks[0][0]

    matrices = {param: None for param in model.model.layers.parameters() if param.ndim == 2}
    first = torch.optim.Muon(list(matrices), lr, 0.01, adjust_lr_fn="match_rms_adamw")
    second = adamw([param for param in model.parameters() if param not in matrices], lr)
    with mock.patch("torch.optim._muon._zeropower_via_newtonschulz", in_float32):
        yield Parts(wrapped(model, warm_up), [first, second])


@contextmanager
def diloco(
    model: nn.Module, warm_up: int, lr: float, gain: float, momentum: float, every: int
) -> Iterator[Parts]:
    """torchft's, with as many fragments as can each travel for a step. It cannot quantise here.

    The outer rate is `gain` · (1 − `momentum`), so that the two can be tuned one at a time.
    """
    from torchft.local_sgd import DiLoCo

    params, inner = list(model.parameters()), adamw(model.parameters(), lr)
    dealt = sorted(params, key=lambda param: -param.numel())
    count = every // 2
    fragments = [nn.ParameterList(dealt[first::count]) for first in range(count)]
    outer = [
        torch.optim.SGD(part.parameters(), gain * (1 - momentum), momentum, nesterov=momentum > 0)
        for part in fragments
    ]
    options = {"use_bucketization": True, "fragment_sync_delay": 1}
    with _manager() as manager, DiLoCo(manager, fragments, inner, outer, every, **options):
        yield Parts(model, [inner], averaging(model))


@contextmanager
def _manager() -> Iterator[Any]:
    host, rank, size, address = own_address(), dist.get_rank(), dist.get_world_size(), [""]
    with ExitStack() as cleanup:
        if rank == 0:
            server = torchft_peer.lighthouse(host, 0, min_replicas=size, quorum_tick_ms=10)
            address = [cleanup.enter_context(server)]
        dist.broadcast_object_list(address)
        options = {"min_replica_size": size, "init_sync": False}
        yield cleanup.enter_context(torchft_peer.manager(rank, host, address[0], 120, **options))
        dist.barrier()


@contextmanager
def streaming(model: nn.Module, warm_up: int, lr: float) -> Iterator[Parts]:
    communicator = tdp.AllReduce(compression="int2")
    optimizer = tdp.Streaming(adamw(model.parameters(), lr), communicator)
    optimizer.attach(model)
    yield Parts(model, [optimizer], optimizer.finalize)


class Method(NamedTuple):
    """`build` takes the model, the steps of DDP with which it may begin, and a setting."""

    build: Callable[..., AbstractContextManager[Parts]]
    start: Setting  # Where the search for its setting starts.
    variants: Sequence[Setting] = ({},)  # Each is tuned, counted and timed by itself.
    pooled: bool = False  # Its steps can be counted in one process.
    begins_as_ddp: bool = False


METHODS = {
    "DDP": Method(ddp, {"lr": 0.008}, pooled=True),
    "Streaming": Method(streaming, {"lr": 0.008}),
    "DDP, fp16 hook": Method(fp16_hook, {"lr": 0.008}),
    "DDP, PowerSGD hook": Method(power_sgd, {"lr": 0.008}, POWER_SGD_RANKS, begins_as_ddp=True),
    "PostLocalSGD": Method(post_local_sgd, {"lr": 0.008}, PERIODS, begins_as_ddp=True),
    "Streaming DiLoCo": Method(diloco, {"lr": 0.008, "gain": 1.4, "momentum": 0.5}, PERIODS),
    "Muon under DDP": Method(muon, {"lr": 0.008}, pooled=True),
}
