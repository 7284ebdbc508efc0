"""Prune a CNN's filters with group lasso over four workers, then shrink it to a smaller model."""

import argparse
import timeit
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from example_data import MNIST_HELP, load_images, split
from torch import nn
from tqdm import trange

import torchdprox as tdp

WORKERS, BATCH = 4, 16

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--mnist", type=Path, help=MNIST_HELP)
parser.add_argument("--steps", type=int, default=1500)
parser.add_argument("--weight", type=float, default=0.01, help="of the group lasso")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--output", default="cnn_prune.png")
args = parser.parse_args()

torch.manual_seed(args.seed)
images, labels = load_images(args.mnist)
shards, test = split(labels, WORKERS)
start = nn.Sequential(
    *(nn.Conv2d(1, 16, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)),
    *(nn.Conv2d(16, 32, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)),
    *(nn.Flatten(), nn.Linear(32 * (images.shape[-1] // 4) ** 2, 128), nn.ReLU()),
    nn.Linear(128, 10),
)
batches = shards[:, torch.randint(shards.shape[1], (args.steps, BATCH))]


def train(name: str, prox: tdp.prox.Operator | None) -> nn.Module:
    workers = tdp.Replicas(start, WORKERS)
    gossip = tdp.SimulatedGossip(tdp.topology.one_peer_exponential(WORKERS))
    groups = tdp.param_groups(workers, layers={"0": prox, "3": prox, "7": prox})
    optimizer = tdp.DProx(groups, lr=0.03, communicator=gossip)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, 0.03, args.steps, pct_start=0.1, cycle_momentum=False
    )
    optimizer.attach(workers, scheduler)
    for step in trange(args.steps, desc=name):
        rows = batches[:, step]
        optimizer.zero_grad()
        workers.loss(nn.functional.cross_entropy, workers(images[rows]), labels[rows]).backward()
        optimizer.step()
        scheduler.step()
    optimizer.finalize()
    return workers.worker(0).eval()


dense = train("dense", None)
sparse = train("group lasso", tdp.prox.GroupLasso(args.weight, dim=0))  # A group for each filter.
shrunk = tdp.shrink(sparse, images[test])

print(tdp.report.sparsity(sparse))
for name, model in {"dense": dense, "shrunk": shrunk}.items():
    with torch.no_grad():
        accuracy = (model(images[test]).argmax(1) == labels[test]).float().mean()
        seconds = min(timeit.repeat(lambda model=model: model(images[:256]), number=1, repeat=9))
    size = sum(param.numel() for param in model.parameters())
    print(f"{name}: {accuracy:.1%} accuracy, {size:,} parameters, {seconds * 1e3:.1f} ms a batch")

figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
tdp.report.plot_sparsity(sparse, layers=["0", "3", "7"], ax=panels).savefig(args.output)
