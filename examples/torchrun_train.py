"""A sparse digit classifier on real ranks, which resumes from its checkpoints after a failure.

torchrun --standalone --nproc-per-node 4 --max-restarts 3 examples/torchrun_train.py
"""

import argparse
import os

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from tqdm import trange

import torchdprox as tdp

BATCH = 16

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=600)
parser.add_argument("--checkpoints", default="checkpoints", help="remove it to start afresh")
parser.add_argument("--save-every", type=int, default=100)
parser.add_argument("--output", default="digits.pt")
args = parser.parse_args()
if "LOCAL_RANK" not in os.environ:
    parser.error("start this with torchrun; see --help")

device = torch.device("cpu")
if torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"]):  # NCCL needs one for each.
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    torch.cuda.set_device(device)
store, rank, world_size = next(dist.rendezvous("env://"))
if os.environ["TORCHELASTIC_USE_AGENT_STORE"] == "True":
    # torchrun's store outlives a restart, and still holds the dead ranks' addresses.
    store = dist.PrefixStore(f"attempt{os.environ['TORCHELASTIC_RESTART_COUNT']}", store)
backend = "nccl" if device.type == "cuda" else "gloo"
dist.init_process_group(backend, store=store, rank=rank, world_size=world_size)

torch.manual_seed(0)
pixels, labels = (torch.tensor(part, device=device) for part in load_digits(return_X_y=True))
pixels = pixels.float() / 16
train, test = torch.randperm(len(labels)).to(device).tensor_split([1440])
shard = train[tdp.data.split_by_label(labels[train], world_size)[rank]]

model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)).to(device)
gossip = tdp.DistributedGossip(tdp.topology.one_peer_exponential(world_size), timeout=120)
groups = tdp.param_groups(model, tdp.prox.Sparsity(0.9, args.steps))
optimizer = tdp.DProx(groups, lr=0.2, weight_decay=1e-3, communicator=gossip)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
optimizer.attach(model, scheduler)  # Checkpoints hold the scheduler too.

if saved := tdp.checkpoint.load(args.checkpoints, model, optimizer, missing_ok=True):
    if saved["steps"] != args.steps:
        parser.error(f"{args.checkpoints} holds a run of {saved['steps']} steps; choose another")
    if rank == 0:
        print(f"Resuming from {args.checkpoints} after step {optimizer.steps}")

for done in trange(optimizer.steps + 1, args.steps + 1, desc="training", disable=rank > 0):
    rows = shard[torch.randint(len(shard), (BATCH,))]  # A checkpoint holds the random state.
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(pixels[rows]), labels[rows]).backward()
    optimizer.step()
    scheduler.step()
    if done % args.save_every == 0:
        tdp.checkpoint.save(args.checkpoints, model, optimizer, {"steps": args.steps})

weights = torch.stack(gossip.gather(model[0].weight.detach().cpu()))
sent = sum(gossip.gather(gossip.bytes_sent))
optimizer.finalize()  # All ranks now hold the same sparse model.
if rank == 0:
    accuracy = (model(pixels[test]).argmax(1) == labels[test]).float().mean()
    disagreement = (weights - weights.mean(0)).norm() / weights.norm()
    print(tdp.report.sparsity(model))
    print(f"Test accuracy: {accuracy:.1%}")
    print(f"Disagreement between ranks before finalize(): {disagreement:.1e}")
    print(f"Sent: {sent:,} bytes in {gossip.rounds} rounds")
    torch.save(model.state_dict(), args.output)
    print(f"Saved {args.output}")
dist.destroy_process_group()
