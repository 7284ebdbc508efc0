"""Failures under `Streaming`, among four sites with TLS and a disk each.

python -m benchmarks.failures.sites --mnist FILE [--parts ...]     (as root)
"""

import itertools
import json
import random
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch.nn.functional import cross_entropy

import torchdprox as tdp
from benchmarks.failures.churn import Data, disturb, new_parser, summarise
from benchmarks.failures.jobs import Job
from benchmarks.failures.workers import (
    BATCH,
    EVERY,
    HEAVY_BYTES,
    TIMEOUT,
    WORKERS,
    mlp,
    streaming_on,
)
from benchmarks.harness.links import namespaces
from examples.example_data import draw
from torchdprox.elastic.credentials import write_new

PARTS = ["ordeal", "costs"]
GAP = 12  # Steps between two events, on average.


def run(command: str) -> str:
    return subprocess.run(command.split(), check=True, capture_output=True, text=True).stdout


def hub_of(hosts: Sequence[str]) -> str:
    return f"{hosts[0].rpartition('-')[0]}-hub"


def wait_for_all(job: Job) -> None:
    """Until every worker has taken a step that the run had not."""
    front = job.steps
    job.wait_until(lambda: sum(step.number > front for step in job.latest.values()) == WORKERS)


def lose_coordinator(job: Job) -> None:
    """A worker dies too, so that the others need the new coordinator."""
    job.kill(None)
    job.wait_until(lambda goal=job.steps + GAP: job.steps >= goal)
    job.kill(0)
    job.coordinate()
    job.restart(0)


def lose_all(job: Job) -> None:
    """One disk is lost as well. The run must resume from its last complete save."""
    job.wait_until((job.folder / "saves.log").exists)
    for worker in range(WORKERS):
        job.kill(worker)
    job.wait_until(lambda: True)
    saved = int((job.folder / "saves.log").read_text().split()[-1])
    (job.folder / "disk0").rename(tempfile.mkdtemp(dir=job.folder))
    job.latest.clear()
    for worker in range(WORKERS):
        job.restart(worker, WORKERS)
    job.wait_until(lambda: len(job.latest) == WORKERS)
    if (resumed := int((job.folder / "resumed").read_text())) < saved:
        raise RuntimeError(f"The run had saved step {saved}, and resumed from step {resumed}.")


def partition(job: Job) -> None:
    """Workers 2 and 3 reach only each other, for three time-outs."""

    def move_to(bridge: str) -> None:
        for worker in 2, 3:
            run(f"ip -n {hub} link set port{worker} master {bridge}")

    hub = hub_of(job.hosts)
    run(f"ip -n {hub} link add island up type bridge")
    move_to("island")
    end, first = time.monotonic() + 3 * TIMEOUT, job.steps
    job.wait_until(lambda: time.monotonic() > end)
    if max(job.latest[worker].number for worker in (2, 3)) > first + 25:
        raise RuntimeError("Both sides went on.")
    move_to("switch")
    run(f"ip -n {hub} link delete island")


UPHEAVALS = {lose_coordinator: 50, lose_all: 0, partition: 400}  # With the steps to allow.


def ordeal(
    data: Data,
    events: int,
    upheavals: Sequence[Callable[[Job], None]],
    hosts: Sequence[str] = (),
    seed: int = 0,
    calm: int = 600,
) -> tuple[float, int]:
    """Spread the upheavals among random events. Return the accuracy, and the run's steps."""
    dice, happened = random.Random(seed), []
    steps = (
        round(1.4 * GAP * events) + sum(UPHEAVALS[upheaval] + 50 for upheaval in upheavals) + calm
    )
    with (
        data.folder(steps, closed=True) as folder,
        Job(folder, "streaming", hosts, "10.77.0.1" if hosts else "") as job,
    ):
        for index, upheaval in enumerate(upheavals):
            share = len(range(index, events, len(upheavals)))
            happened += disturb(job, [dice.randint(0, 2 * GAP) for _ in range(share)], seed + index)
            wait_for_all(job)
            upheaval(job)
            wait_for_all(job)
        summarise("Streaming", job.records, happened)
        return data.accuracy(job), steps


def undisturbed(data: Data, steps: int) -> float:
    """The same run in the simulator, which real sites equal but for their batches."""
    torch.manual_seed(0)
    workers = tdp.Replicas(mlp(data.images), WORKERS)
    optimizer = streaming_on(workers, tdp.SimulatedAllReduce(WORKERS, compression="int2"))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        rows = draw(data.shards, BATCH)
        optimizer.zero_grad()
        workers.loss(cross_entropy, workers(data.images[rows]), data.labels[rows]).backward()
        optimizer.step()
        scheduler.step()
    optimizer.finalize()
    return data.score(workers.worker(0))


def costs(megabits: int = 20) -> None:
    """Count all bytes on the wires, less those that the same steps usually take."""

    def mark(steps: int = 0) -> tuple[int, int, float]:
        job.wait_until(lambda goal=job.steps + steps: job.steps >= goal)
        links = (json.loads(run(f"ip -n {host} -s -j link show wire"))[0] for host in hosts)
        return sum(link["stats64"]["tx"]["bytes"] for link in links), job.steps, time.monotonic()

    def usual() -> tuple[float, float]:
        """The bytes and the seconds of a step."""
        first, last = mark(2), mark(3 * EVERY)
        size, steps, seconds = (after - before for before, after in zip(first, last, strict=True))
        return size / steps, seconds / steps

    def report(event: str, extra: float, start: float, end: float) -> None:
        pairs = itertools.pairwise(step.time for step in job.records)
        pause = max(after - before for before, after in pairs if start < after <= end)
        print(
            f"{event}: {extra / HEAVY_BYTES:.2f} models, longest pause {pause:.2f} s, "
            f"over in {end - start:.1f} s"
        )

    with tempfile.TemporaryDirectory() as folder, namespaces(WORKERS, megabits) as hosts:
        write_new(Path(folder, "run.pem"))
        for port in range(WORKERS):  # What a site receives is limited too.
            limit = f"tbf rate {megabits}mbit burst 256kb latency 50ms"
            run(f"tc -n {hub_of(hosts)} qdisc add dev port{port} root {limit}")
        with Job(Path(folder), "heavy", hosts, "10.77.0.1") as job:
            wait_for_all(job)
            four, seconds = usual()
            before = mark(1)
            job.kill(3)
            after = mark(4)
            three, _ = usual()
            print(
                f"{HEAVY_BYTES / 1e6:.0f} MB at {megabits} Mbit/s. An exchange of the whole model "
                f"moves {EVERY * four / HEAVY_BYTES:.2f} models in {EVERY * seconds:.2f} s."
            )
            extra = after[0] - before[0] - three * (after[1] - before[1])
            report("Kill", extra, before[2], after[2])

            before = mark(1)
            job.restart(3)
            job.wait_until(lambda: job.latest[3].number > before[1])
            joined, after = job.latest[3].number, mark(4)
            extra = after[0] - before[0] - three * (joined - before[1]) - four * (after[1] - joined)
            report("Join", extra, before[2], after[2])
            print(f"  the others took {joined - before[1]} steps meanwhile")


def main() -> None:
    parser = new_parser(__doc__, PARTS, events=1000)
    parser.add_argument("--upheavals", type=int, default=3, help="of each kind")
    args = parser.parse_args()
    if "ordeal" in args.parts:
        data, upheavals = Data.load(args.mnist), [*UPHEAVALS] * args.upheavals
        with namespaces(WORKERS, 10_000) as hosts:
            accuracy, steps = ordeal(data, args.events, upheavals, hosts, args.seed)
        print(f"  accuracy {accuracy:.1%} after {steps} steps")
        print(f"  undisturbed {undisturbed(data, steps):.1%}")
    if "costs" in args.parts:
        costs()


if __name__ == "__main__":
    main()
