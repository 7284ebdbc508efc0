"""Fine-tunes a model with one method, on four simulated workers."""

import itertools
from typing import Any, NamedTuple

import torch
from torch import nn

import torchdprox as tdp
from benchmarks.harness.search import Setting
from benchmarks.pretrained.tasks import Task, loss
from benchmarks.sparsity.pruning import prune_gradually

WORKERS, EVERY, LORA_RANK = 4, 8, 8


class Case(NamedTuple):
    lora: bool = False
    unlike: bool = False
    zeros: float = 0.0  # In the matrices of the pretrained block.


class Result(NamedTuple):
    accuracy: float
    loss: float
    saving: float  # DDP's bytes over the method's.


def train(task: Task, case: Case, method: str, setting: Setting, seed: int) -> Result:
    """The seed decides the new weights and the batches, whatever the method.

    DDP equals one model that takes all workers' batches, and is run that way. Dropout is off.
    """
    torch.manual_seed(seed)
    model: Any = task.build().eval()
    if case.lora:
        _add_lora(model.body)
    batches, options = _batches(task, case.unlike), dict(setting)
    size = sum(param.nbytes for param in model.parameters() if param.requires_grad)
    trained = model if method == "DDP" else tdp.Replicas(model, WORKERS)
    params = [param for param in trained.parameters() if param.requires_grad]
    blocks = [p for name, p in trained.named_parameters() if case.zeros and _in_block(name)]
    groups = [{"params": [p for p in params if all(p is not other for other in blocks)]}]
    groups += [{"params": blocks}] if blocks else []
    optimizer: Any = torch.optim.AdamW(groups, options.pop("lr"), fused=True)
    if method == "Streaming":
        network = tdp.SimulatedAllReduce(WORKERS, compression=options.pop("compression"))
        if blocks:
            groups[1]["prox"] = tdp.prox.Sparsity(case.zeros, task.steps)
        optimizer = tdp.Streaming(optimizer, network, **options)
        optimizer.attach(trained)
    elif method != "DDP":
        _average_periodically(optimizer, params, **options)
    elif blocks:
        prune_gradually(optimizer, blocks, case.zeros, task.steps)
    scheduler = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(10 * (step + 1), (task.steps - step) / 0.9) / task.steps
    )

    for rows in batches:
        optimizer.zero_grad()
        if method == "DDP":
            loss(model(task.tokens[rows.flatten()]), task.targets[rows]).backward()
        else:
            trained.loss(loss, trained(task.tokens[rows]), task.targets[rows]).backward()
        optimizer.step()
        scheduler.step()

    saving = 1 if method == "DDP" else EVERY
    if method == "Streaming":
        saving = 2 * (WORKERS - 1) * size * task.steps / network.bytes_sent
        optimizer.finalize()
    return Result(*task.scores(model if method == "DDP" else trained.worker(0)), saving)


def _batches(task: Task, unlike: bool) -> torch.Tensor:
    """Return the examples' numbers, with the axes (step, worker, example)."""
    order = torch.randperm(len(task.tokens))
    order = order[task.groups[order].argsort(stable=True)] if unlike else order
    shards, needed = (
        order[: len(order) // WORKERS * WORKERS].view(WORKERS, -1),
        task.steps * task.batch,
    )
    epochs = [
        shards[:, torch.randperm(shards.shape[1])] for _ in range(1 + needed // shards.shape[1])
    ]
    return torch.cat(epochs, dim=1)[:, :needed].view(WORKERS, task.steps, -1).transpose(0, 1)


def _add_lora(body: Any) -> None:
    import peft

    is_gpt2 = body.config.model_type == "gpt2"
    options = {"r": LORA_RANK, "lora_alpha": 2 * LORA_RANK, "fan_in_fan_out": is_gpt2}
    peft.inject_adapter_in_model(peft.LoraConfig(target_modules="all-linear", **options), body)


def _in_block(name: str) -> bool:
    return ".layer." in name and name.endswith(".weight") and "LayerNorm" not in name


def _average_periodically(
    optimizer: Any, params: list[nn.Parameter], outer_lr: float = 1, momentum: float = 0
) -> None:
    """DiLoCo (arXiv 2311.08105). With the defaults, it is plain federated averaging."""
    shared, steps = [param.detach()[0].clone() for param in params], itertools.count(1)
    outer = torch.optim.SGD(shared, outer_lr, momentum, nesterov=momentum > 0)

    @torch.no_grad()
    def average(*_: object) -> None:
        if next(steps) % EVERY:
            return
        for anchor, param in zip(shared, params, strict=True):
            anchor.grad = anchor - param.mean(0)
        outer.step()
        for anchor, param in zip(shared, params, strict=True):
            param.copy_(anchor)

    optimizer.register_step_post_hook(average)
