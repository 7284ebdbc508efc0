"""Kills, freezes and restarts four workers at random while they train on MNIST, sorted by label.

python -m benchmarks.failures.churn --mnist FILE [--parts ...]     (as root)

Time counts as lost while no worker takes the run further than it has been, so repeated work does.
"""

import argparse
import multiprocessing
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

import torchdprox as tdp
from benchmarks.failures.jobs import Job, Step, Torchrun
from benchmarks.failures.workers import PERIOD, TIMEOUT, WORKERS
from benchmarks.harness.links import namespaces
from benchmarks.harness.ranks import on_ranks
from benchmarks.harness.trainers import stepper
from examples.example_data import MNIST_HELP, load_images, split
from torchdprox.elastic.coordinator import Coordinator
from torchdprox.elastic.credentials import write_new
from torchdprox.gossip.transports.base import in_background

PARTS = ["chaos", "peers", "partition", "throughput", "tls"]
PAUSE = 5 * PERIOD  # A longer gap between steps is a pause.
RETURNS = {"kill": "restart", "freeze": "thaw"}


class Data(NamedTuple):
    images: Tensor
    labels: Tensor
    shards: Tensor
    test: Tensor

    @classmethod
    def load(cls, mnist: Path | None) -> "Data":
        torch.manual_seed(0)
        images, labels = load_images(mnist)
        return cls(images, labels, *split(labels, WORKERS))

    @contextmanager
    def folder(self, steps: int, period: float = PERIOD, closed: bool = False) -> Iterator[Path]:
        with tempfile.TemporaryDirectory() as folder:
            torch.save([*self[:3], steps, period], Path(folder, "job.pt"))
            if closed:
                write_new(Path(folder, "run.pem"))
            yield Path(folder)

    def accuracy(self, job: Job) -> float:
        """Wait for the end of the run, and test the model that every worker must have."""
        job.wait_until(lambda: all(job.processes[i].exitcode == 0 for i in range(WORKERS)))
        paths = (job.folder / f"model{worker}.pt" for worker in range(WORKERS))
        first, *others = (torch.load(path, weights_only=False) for path in paths)
        if not all(all(map(torch.equal, first.parameters(), m.parameters())) for m in others):
            raise RuntimeError("The workers delivered different models.")
        return self.score(first)

    def score(self, model: torch.nn.Module) -> float:
        correct = model(self.images[self.test]).argmax(1) == self.labels[self.test]
        return float(correct.float().mean())


class Event(NamedTuple):
    kind: str
    time: float


def disturb(job: Job, gaps: Sequence[int], seed: int) -> list[Event]:
    """After each gap, in steps, harm a worker or bring one back. In the end all are back."""
    draw, victims, events = random.Random(seed), random.Random(seed), []
    faults = (kind for _ in gaps for kind in draw.sample(sorted(RETURNS), 2))  # Equally many.
    down: dict[int, str] = {}
    back = dict.fromkeys(range(WORKERS), 0.0)

    def working() -> list[int]:
        """Those that are at the front, and have stepped since they came back."""
        stepped = [w for w, step in job.latest.items() if step.time > back[w] + 4 * PERIOD]
        return sorted(w for w in stepped if w not in down and job.latest[w].number > job.steps - 50)

    job.wait_until(lambda: len(working()) == WORKERS)
    for index, gap in enumerate(gaps):
        job.wait_until(lambda goal=job.steps + gap: job.steps >= goal)
        remaining = len(gaps) - index
        if down and (len(down) >= min(WORKERS - 1, remaining) or draw.random() < 0.6):
            worker = next(iter(down))
            kind = down.pop(worker)
            back[worker] = time.monotonic()
        else:
            job.wait_until(lambda: len(working()) >= 2)  # Somebody must keep the run's state.
            worker, kind = victims.choice(working()), next(faults)
            down[worker] = RETURNS[kind]
        events.append(Event(kind, time.monotonic()))
        getattr(job, kind)(worker)
    for worker, kind in down.items():
        getattr(job, kind)(worker)
    job.wait_until(lambda goal=job.steps + max(gaps): job.steps >= goal)  # noqa: B008
    return events


def summarise(name: str, records: Sequence[Step], events: Sequence[Event]) -> None:
    """Print the share of time spent training, and the pauses that have a single cause."""
    times = [step.time for step in records if step.time > events[0].time - PAUSE]
    pauses = [(start, end) for start, end in pairwise(times) if end - start > PAUSE]
    lost, total = sum(end - start - PERIOD for start, end in pauses), times[-1] - times[0]
    print(f"{name}: {len(events)} events in {total:.0f} s, {1 - lost / total:.0%} of it training")
    longest = defaultdict(list)
    marks = [Event("", 0.0), *events, Event("", times[-1])]
    for before, event, after in zip(marks, marks[1:], marks[2:], strict=False):
        if min(event.time - before.time, after.time - event.time) > 2 * PAUSE:
            gaps = (end - start for start, end in pairwise(times) if event.time < end <= after.time)
            longest[event.kind].append(max(gaps, default=0.0))
    for kind, seconds in sorted(longest.items()):
        median, worst = statistics.median(seconds), max(seconds)
        print(f"  pause after a {kind:7} median {median:5.2f} s, longest {worst:5.2f} s")


def chaos(
    data: Data, events: int, seed: int = 0, gap: int = 12, calm: int = 600, closed: bool = False
) -> float:
    """Return the accuracy after events that come thick and fast, some at the same moment."""
    draw = random.Random(seed)
    gaps = [draw.randint(0, 2 * gap) for _ in range(events)]
    with (
        data.folder(steps_for(events, gap, calm), closed=closed) as folder,
        Job(folder, "elastic") as job,
    ):
        happened = disturb(job, gaps, seed)
        summarise("ElasticGossip", job.records, happened)
        return data.accuracy(job)


def steps_for(events: int, gap: int = 12, calm: int = 600) -> int:
    return round(1.4 * events * gap) + calm


def undisturbed(data: Data, steps: int) -> float:
    with data.folder(steps, period=0.0) as folder, Job(folder, "elastic") as job:
        return data.accuracy(job)


def peers(data: Data, events: int, seed: int) -> None:
    """The same events, three seconds of training apart, for each method."""
    methods = {
        "ElasticGossip": partial(Job, method="elastic"),
        "torchft's LocalSGD": partial(Job, method="local_sgd"),
        "Restarting under torchrun": partial(Torchrun, method="torchrun"),
    }
    for name, make in methods.items():
        with namespaces(1, 10_000) as hosts, data.folder(10**6) as folder:
            with make(folder, hosts=hosts) as job:
                happened = disturb(job, [round(3 / PERIOD)] * events, seed)
            summarise(name, job.records, happened)


def partition(data: Data) -> None:
    """Cut workers 2 and 3 off from the others and from the coordinator, then mend the network."""

    def filter_packets(rules: str) -> None:
        for host in hosts[2:]:
            subprocess.run(["ip", "netns", "exec", host, "nft", rules], check=True)

    others = "{ 10.77.0.1, 10.77.0.2 }"
    cut = (
        f"table ip cut {{ chain incoming {{ type filter hook input priority 0; "
        f"ip saddr {others} drop; }}; chain outgoing {{ type filter hook output priority 0; "
        f"ip daddr {others} drop; }}; }}"
    )
    with (
        namespaces(WORKERS, 10_000) as hosts,
        data.folder(1000) as folder,
        Job(folder, "elastic", hosts, "10.77.0.1") as job,
    ):
        job.wait_until(lambda: len(job.latest) == WORKERS and job.steps > 100)
        filter_packets(cut)
        start, first = time.monotonic(), job.steps
        job.wait_until(lambda: time.monotonic() > start + 4 * TIMEOUT)
        reached = [job.latest[worker].number for worker in range(WORKERS)]
        filter_packets("delete table ip cut")
        mended, front = time.monotonic(), job.steps
        job.wait_until(lambda: all(step.number > front for step in job.latest.values()))
        print(
            f"Partition at step {first}: the workers reached the steps {reached}, and were "
            f"together {time.monotonic() - mended:.1f} s after it ended. Accuracy "
            f"{data.accuracy(job):.1%}"
        )
        if max(reached[2:]) > first + 25:
            raise RuntimeError("Both sides went on.")


def relative_speed(
    communicators: Sequence[tdp.Communicator], width: int, steps: int, turns: int
) -> tuple[int, float]:
    """Take turns between two. Return the model's size, and the second's speed over the first's."""
    features, labels = torch.randn(16, width), torch.randint(width, (16,))
    trainers = []
    for gossip in communicators:
        model = nn.Sequential(*(nn.Linear(width, width) for _ in range(4)))
        trainers.append(stepper(model, tdp.DProx(model.parameters(), 1e-3, communicator=gossip)))
    seconds: list[list[float]] = [[], []]
    for _ in range(turns):
        for step, times in zip(trainers, seconds, strict=True):
            dist.barrier()
            start = time.perf_counter()
            for _ in range(steps):
                step(features, labels)
            times.append(time.perf_counter() - start)
    dist.barrier()
    size = sum(param.numel() for param in model.parameters())
    return size, statistics.median(a / b for a, b in zip(*seconds, strict=True))


def time_both(address: str, turns: int) -> dict[str, float]:
    """On each rank: compare `ElasticGossip` with `DistributedGossip`."""
    ratios = {}
    for width, steps in (128, 100), (1024, 10):
        elastic = tdp.ElasticGossip(tdp.topology.ring, address, min_workers=WORKERS)
        fixed = tdp.DistributedGossip(tdp.topology.ring(WORKERS))
        size, ratios[size] = relative_speed([fixed, elastic], width, steps, turns)
        elastic.leave()
        dist.barrier()
    return ratios


def throughput(turns: int) -> None:
    with Coordinator("127.0.0.1:0") as coordinator:
        in_background(coordinator.serve_forever)
        ratios = on_ranks(time_both, coordinator.address, turns)
        coordinator.shutdown()
    for size, ratio in ratios.items():
        print(
            f"No failures, {int(size):,} parameters: {ratio:.3f} × DistributedGossip's throughput"
        )


def time_tls(credentials: str, turns: int) -> tuple[int, float]:
    """On each rank: compare a closed run with an open one. Rank 0 coordinates both."""
    communicators = []
    for address, file in ("10.77.0.1:29520", None), ("10.77.0.1:29521", credentials):
        if dist.get_rank() == 0:
            in_background(Coordinator(address, credentials=file).serve_forever)
        communicators.append(
            tdp.ElasticGossip(tdp.topology.ring, address, min_workers=WORKERS, credentials=file)
        )
    return relative_speed(communicators, width=1024, steps=3, turns=turns)


def tls(turns: int, megabits: int = 500) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_new(credentials := f"{folder}/run.pem")
        size, ratio = on_ranks(time_tls, credentials, turns, megabits=megabits)
    print(f"TLS at {megabits} Mbit/s, {size:,} parameters: {ratio:.3f} × an open run's throughput")


def new_parser(description: str | None, parts: list[str], events: int) -> argparse.ArgumentParser:
    """Also prepares this process for starting many workers."""
    multiprocessing.set_forkserver_preload(["torch._dynamo", "benchmarks.failures.jobs"])
    sys.stdout.reconfigure(line_buffering=True)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--mnist", type=Path, help=MNIST_HELP)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--events", type=int, default=events)
    parser.add_argument("--seed", type=int, default=0)
    return parser


def main() -> None:
    parser = new_parser(__doc__, PARTS, events=200)
    parser.add_argument("--peer-events", type=int, default=8)
    parser.add_argument("--turns", type=int, default=11)
    parser.add_argument("--closed", action="store_true", help="run the chaos over TLS")
    args = parser.parse_args()
    data = Data.load(args.mnist)
    if "chaos" in args.parts:
        accuracy = chaos(data, args.events, args.seed, closed=args.closed)
        reference = undisturbed(data, steps_for(args.events))
        print(f"  accuracy {accuracy:.1%}, and {reference:.1%} undisturbed")
    if "peers" in args.parts:
        peers(data, args.peer_events, args.seed)
    if "partition" in args.parts:
        partition(data)
    if "throughput" in args.parts:
        throughput(args.turns)
    if "tls" in args.parts:
        tls(args.turns)


if __name__ == "__main__":
    main()
