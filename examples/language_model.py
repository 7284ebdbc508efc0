"""A character transformer with AdamW, on workers that hold unlike texts, beside DDP.

python examples/language_model.py [FILE ...]                                     simulated
torchrun --standalone --nproc-per-node 4 examples/language_model.py [FILE ...]   on real ranks
"""

import argparse
import copy
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.distributed as dist
from character_model import (
    Corpus,
    Transformer,
    adamw,
    next_character_loss,
    stand_in_texts,
    warm_up_and_decay,
)
from example_data import read_text
from torch import Tensor, nn
from tqdm import trange

import torchdprox as tdp

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("texts", nargs="*", help="in any common encoding; by default, a stand-in")
parser.add_argument("--workers", type=int, default=4, help="in the simulator")
parser.add_argument("--every", type=int, default=8, help="steps between exchanges of a weight")
parser.add_argument("--compression", choices=["none", "int8", "int4", "int2"], default="int2")
parser.add_argument("--lr", type=float, default=0.02)
parser.add_argument("--steps", type=int, default=1000)
parser.add_argument("--output", type=Path, default="language_model.png")
args = parser.parse_args()
for option in ("workers", "every", "lr", "steps"):
    if not getattr(args, option) > 0:
        parser.error(f"--{option} must be positive")
try:
    corpus = Corpus([read_text(path) for path in args.texts] or stand_in_texts())
except ValueError as error:
    parser.error(str(error))

simulated = "LOCAL_RANK" not in os.environ
device, rank, workers = torch.device("cpu"), 0, args.workers
if torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", 1)):  # One for each.
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    torch.cuda.set_device(device)
if not simulated:
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    rank, workers = dist.get_rank(), dist.get_world_size()
if rank == 0:
    args.output.parent.mkdir(parents=True, exist_ok=True)

torch.manual_seed(0)
start = Transformer(len(corpus.characters)).to(device)


def train(
    name: str, optimizer: torch.optim.Optimizer, loss: Callable[[Tensor, Tensor], Tensor]
) -> Iterator[int]:
    """Take the steps, and pause ten times for validation."""
    torch.manual_seed(1)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, warm_up_and_decay(args.steps))
    for step in trange(1, args.steps + 1, desc=name, disable=rank > 0):
        inputs, targets = (part.to(device) for part in corpus.draw(workers))
        optimizer.zero_grad()
        (loss(inputs, targets) if simulated else loss(inputs[rank], targets[rank])).backward()
        optimizer.step()
        scheduler.step()
        if step % max(args.steps // 10, 1) == 0 or step == args.steps:
            yield step


def streaming(name: str) -> tdp.report.History:
    compression = None if args.compression == "none" else args.compression
    if simulated:
        model = tdp.Replicas(start, workers)
        network = tdp.SimulatedAllReduce(workers, compression=compression)
    else:
        model, network = copy.deepcopy(start), tdp.AllReduce(compression=compression)
    inner = adamw(model.parameters(), args.lr)
    optimizer = tdp.Streaming(inner, network, every=args.every, delay=min(1, args.every - 1))
    optimizer.attach(model)

    def loss(inputs: Tensor, targets: Tensor) -> Tensor:
        if simulated:
            return model.loss(next_character_loss, model(inputs), targets)
        return next_character_loss(model(inputs), targets)

    history = tdp.report.History()
    for step in train(name, optimizer, loss):
        sent = sum(network.gather(network.bytes_sent)) / workers
        optimizer.finalize()  # Every worker now holds the average.
        validation = corpus.validation_loss(model.worker(0) if simulated else model)
        optimizer.train()
        history.append(steps=step, bytes=sent, loss=validation)
    return history


def ddp(name: str) -> tdp.report.History:
    model = copy.deepcopy(start)
    wrapped = model if simulated else nn.parallel.DistributedDataParallel(model)
    each_step = 2 * (workers - 1) / workers * sum(param.nbytes for param in model.parameters())

    def loss(inputs: Tensor, targets: Tensor) -> Tensor:
        # Simulated, DDP is one model that sees all workers' batches.
        return next_character_loss(wrapped(inputs.flatten(0, -2)), targets.flatten(0, -2))

    history = tdp.report.History()
    for step in train(name, adamw(model.parameters(), args.lr), loss):
        history.append(steps=step, bytes=step * each_step, loss=corpus.validation_loss(model))
    return history


methods = {f"Streaming (every {args.every}, {args.compression})": streaming, "DDP": ddp}
histories = {name: method(name) for name, method in methods.items()}
if rank == 0:
    for name, history in histories.items():
        loss, megabytes = history["loss"][-1], history["bytes"][-1] / 1e6
        print(f"{name}: validation loss {loss:.4f}, {megabytes:.2f} MB sent by each worker")
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained", sharey=True)
    for panel, x in zip(panels, ("bytes", "steps"), strict=True):
        tdp.report.plot_history(histories, x=x, y="loss", ax=panel)
    panels[0].set(xlabel="bytes sent by each worker", ylabel="validation loss, nats a character")
    panels[0].set_xscale("log" if workers > 1 else "linear")
    panels[1].set_ylabel("")
    figure.savefig(args.output)
    print(f"Saved {args.output}")
if not simulated:
    dist.destroy_process_group()
