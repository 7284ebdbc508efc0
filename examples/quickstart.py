"""Train a digit classifier to 90% zeros on eight simulated workers, each with few digits."""

import argparse

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn
from tqdm import trange

import torchdprox as tdp

WORKERS, BATCH = 8, 16

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--zeros", type=float, default=0.9, help="the share of zero weights")
parser.add_argument("--steps", type=int, default=600)
parser.add_argument("--output", default="quickstart.png")
args = parser.parse_args()
torch.manual_seed(0)
torch.set_num_threads(1)

pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
pixels = pixels.float() / 16
train, test = torch.randperm(len(labels)).tensor_split([1440])
shards = train[torch.stack(tdp.data.split_by_label(labels[train], WORKERS))]

workers = tdp.Replicas(nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)), WORKERS)
network = tdp.SimulatedAllReduce(WORKERS, compression="int4")
groups = tdp.param_groups(workers, tdp.prox.Sparsity(args.zeros, args.steps))
optimizer = tdp.Streaming(torch.optim.AdamW(groups, lr=0.02), network, every=4)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
optimizer.attach(workers, scheduler)


def accuracy(model: nn.Module) -> float:
    return (model(pixels[test]).argmax(1) == labels[test]).float().mean().item()


history = tdp.report.History()
for step in trange(args.steps, desc="training"):
    rows = shards[:, torch.randint(shards.shape[1], (BATCH,))]
    optimizer.zero_grad()
    workers.loss(nn.functional.cross_entropy, workers(pixels[rows]), labels[rows]).backward()
    optimizer.step()
    scheduler.step()
    if step % 20 == 0 or step == args.steps - 1:
        weights = workers[0].weight.detach()
        disagreement = (weights - weights.mean(0)).norm() / weights.norm()
        with optimizer.evaluating(), torch.no_grad():  # The sparse model that all workers share.
            shared = workers.worker(0)
            history.append(
                step=step,
                accuracy=accuracy(shared),
                zeros=tdp.report.sparsity(shared).fraction,
                disagreement=disagreement,
            )

optimizer.finalize()  # All workers now hold the same sparse model.
model = workers.worker(0)
print(tdp.report.sparsity(model))
print(f"Test accuracy: {accuracy(model):.1%}")
print(f"Disagreement between workers before finalize(): {history['disagreement'][-1]:.1e}")
ddp_bytes = 2 * (WORKERS - 1) * args.steps * sum(param.nbytes for param in model.parameters())
print(f"Sent: {network.bytes_sent:,} bytes, where DDP would have sent {ddp_bytes:,}")

figure, panels = plt.subplots(1, 4, figsize=(13, 3), layout="constrained")
tdp.report.plot_history(history, x="step", ax=panels[:3])
panels[1].set_yscale("linear")
tdp.report.plot_sparsity(model, layers="0", ax=panels[3])
figure.savefig(args.output)
print(f"Saved {args.output}")
