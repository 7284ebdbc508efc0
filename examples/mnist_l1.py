"""An MLP with L1 on MNIST, sorted by label over a ring of eight, beside exact averaging."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from example_data import MNIST_HELP, draw, load_images, split
from torch import nn
from tqdm import trange

import torchdprox as tdp

WORKERS, BATCH = 8, 16

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--mnist", type=Path, help=MNIST_HELP)
parser.add_argument("--steps", type=int, default=1500)
parser.add_argument("--output", default="mnist_l1.png")
args = parser.parse_args()

torch.manual_seed(0)
images, labels = load_images(args.mnist)
pixels = images.flatten(1)
shards, test = split(labels, WORKERS)
start = nn.Sequential(nn.Linear(pixels.shape[1], 64), nn.ReLU(), nn.Linear(64, 10))


def train(name: str, topology: tdp.topology.Topology) -> tuple[nn.Module, tdp.report.History]:
    torch.manual_seed(1)
    workers, gossip = tdp.Replicas(start, WORKERS), tdp.SimulatedGossip(topology)
    groups = tdp.param_groups(workers, layers={"0": tdp.prox.L1(1e-3)})
    optimizer = tdp.DProx(groups, lr=0.05, communicator=gossip)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    optimizer.attach(workers, scheduler)
    history = tdp.report.History()
    for step in trange(1, args.steps + 1, desc=name):
        rows = draw(shards, BATCH)
        optimizer.zero_grad()
        workers.loss(nn.functional.cross_entropy, workers(pixels[rows]), labels[rows]).backward()
        optimizer.step()
        scheduler.step()
        if step % 50 == 0 or step == args.steps:
            optimizer.finalize()
            model = workers.worker(0)
            optimizer.train()
            accuracy = (model(pixels[test]).argmax(1) == labels[test]).float().mean()
            zeros = (model[0].weight == 0).float().mean()
            history.append(gradients=step, accuracy=accuracy, zeros=zeros)
    print(f"{name}: {accuracy:.1%} test accuracy, {zeros:.1%} exact zeros in the first layer")
    return model, history


model, ring = train("ring", tdp.topology.ring(WORKERS))
_, exact = train("exact averaging", tdp.topology.complete(WORKERS))

figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
tdp.report.plot_history({"ring": ring, "exact averaging": exact}, ax=panels[:2])
readers = (model[0].weight != 0).sum(0).view(images.shape[2:])
figure.colorbar(panels[2].imshow(readers, cmap="Blues"))
panels[2].set(title="neurons that read each pixel", xticks=[], yticks=[])
figure.savefig(args.output)
