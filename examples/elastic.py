"""Four workers train on digits. One is killed and started again, and the run goes on.

python examples/elastic.py              plays all of this

Or do it by hand, with a terminal for each process:

python -m torchdprox.elastic
python examples/elastic.py --worker 0   and likewise 1, 2 and 3
"""

import argparse
import subprocess
import sys
import time
from contextlib import ExitStack

import torch
from sklearn.datasets import load_digits
from torch import nn

import torchdprox as tdp

WORKERS, BATCH, REPORT_EVERY = 4, 16, 100


def train(worker: int, address: str, steps: int, pace: float) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    pixels = pixels.float() / 16
    rows, test = torch.randperm(len(labels)).tensor_split([1440])
    shard = rows[tdp.data.split_by_label(labels[rows], WORKERS)[worker]]

    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    gossip = tdp.ElasticGossip(tdp.topology.ring, address, timeout=10, name=f"worker{worker}")
    groups = tdp.param_groups(model, layers={"0": tdp.prox.L1(1e-3)})
    optimizer = tdp.DProx(groups, lr=0.05, communicator=gossip)  # Joins, and takes a peer's state.
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    optimizer.attach(model, scheduler)  # A newcomer's scheduler is brought forward.
    print(f"{gossip.name} starts at step {optimizer.steps}", flush=True)

    def accuracy() -> str:
        return f"{(model(pixels[test]).argmax(1) == labels[test]).float().mean():.1%}"

    while optimizer.steps < steps:
        batch = shard[torch.randint(len(shard), (BATCH,))]
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(pixels[batch]), labels[batch]).backward()
        optimizer.step()
        scheduler.step()
        time.sleep(pace)
        if optimizer.steps % REPORT_EVERY == 0 and gossip.rank == 0:
            print(f"step {optimizer.steps}: {gossip.size} workers, {accuracy()}", flush=True)

    optimizer.finalize()
    print(f"{gossip.name} ends with a test accuracy of {accuracy()}", flush=True)


def play(address: str) -> None:
    with ExitStack() as cleanup:

        def start(*arguments: str, stdout: int | None = None) -> subprocess.Popen[str]:
            process = subprocess.Popen([sys.executable, *arguments], stdout=stdout, text=True)
            cleanup.callback(process.kill)
            return process

        def start_worker(index: int, stdout: int | None = None) -> subprocess.Popen[str]:
            return start(*sys.argv, "--worker", str(index), stdout=stdout)

        start("-m", "torchdprox.elastic", "--bind", address)
        workers = [start_worker(i, None if i else subprocess.PIPE) for i in range(WORKERS)]
        for line in workers[0].stdout:
            print(line, end="", flush=True)
            if line.startswith(f"step {2 * REPORT_EVERY}:"):
                print("Killing worker2, which alone has seen its digits", flush=True)
                workers[2].kill()
            if line.startswith(f"step {3 * REPORT_EVERY}:"):
                print("Starting worker2 again", flush=True)
                workers[2] = start_worker(2)
        sys.exit(any(worker.wait() for worker in workers))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--worker", type=int, choices=range(WORKERS), help="be just this worker")
    parser.add_argument("--address", default="127.0.0.1:29520", help="the coordinator's")
    parser.add_argument("--steps", type=int, default=1200)
    parser.add_argument("--pace", type=float, default=0.025, help="seconds to idle after a step")
    args = parser.parse_args()
    if args.worker is None:
        play(args.address)
    else:
        train(args.worker, args.address, args.steps, args.pace)
