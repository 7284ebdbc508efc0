"""Kills ranks of the torchrun example, and compares its final weights with an unbroken run's.

python -m benchmarks.failures.kills [--kills 20] [--ranks 4]
"""

import argparse
import os
import random
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

EXAMPLE = Path(__file__).parents[2] / "examples" / "torchrun_train.py"
SAVE_EVERY, SAVES_PER_KILL, PATIENCE = 10, 12, 120


class Outcome(NamedTuple):
    identical: bool
    resumed: int
    saves_cut_short: int


@contextmanager
def torchrun(folder: Path, ranks: int, steps: int, restarts: int) -> Iterator[psutil.Process]:
    """Start the example on loopback, and wait for it at the end of the block."""
    folder.mkdir()
    command = (
        f"--nproc-per-node {ranks} --max-restarts {restarts} --local-addr 127.0.0.1 "
        "--rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0 --rdzv-conf is_host=1"
    ).split()
    command += [str(EXAMPLE), "--steps", str(steps), "--save-every", str(SAVE_EVERY)]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    with (folder / "log").open("w") as log:
        agent = psutil.Popen(
            [sys.executable, "-u", "-m", "torch.distributed.run", *command],
            cwd=folder,
            env=environment,
            stdout=log,
            stderr=log,
        )
    try:
        yield agent
        if agent.wait(PATIENCE + steps / 20):
            raise RuntimeError((folder / "log").read_text()[-3000:])
    finally:
        with suppress(psutil.NoSuchProcess):
            for process in [*agent.children(recursive=True), agent]:
                process.kill()


def wait_until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("The run made no progress.")
        time.sleep(0.001)


def kill_one(agent: psutil.Process, root: Path, during_save: bool, draw: random.Random) -> bool:
    """Kill a random rank once training is under way. Return whether that cut a save short."""

    def newest() -> Path:
        return max(root.glob("checkpoint-*"), default=root)

    for _ in range(draw.randint(1, 3)):
        wait_until(lambda before=newest(): newest() > before)  # noqa: B008
    ranks = agent.children()
    if during_save:
        wait_until(lambda before=newest(): newest() > before)  # noqa: B008
    else:
        time.sleep(draw.uniform(0, 0.05))
    draw.choice(ranks).kill()
    wait_until(lambda: not any(rank.is_running() for rank in ranks))
    return not (newest() / "manifest.json").exists()


def run(folder: Path, kills: int, ranks: int, seed: int = 0) -> Outcome:
    steps, draw = SAVE_EVERY * SAVES_PER_KILL * kills, random.Random(seed)
    unbroken, broken = folder / "unbroken", folder / "broken"
    with torchrun(unbroken, ranks, steps, restarts=0):
        pass
    with torchrun(broken, ranks, steps, restarts=kills) as agent:
        cut = [kill_one(agent, broken / "checkpoints", i % 2 == 1, draw) for i in range(kills)]
    expected, found = (torch.load(run / "digits.pt") for run in (unbroken, broken))
    identical = all(torch.equal(expected[key], found[key]) for key in expected)
    return Outcome(identical, (broken / "log").read_text().count("Resuming from"), sum(cut))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--ranks", type=int, default=4)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        outcome = run(Path(folder), args.kills, args.ranks)
    print(f"{args.kills} kills: {outcome}")
    sys.exit(not outcome.identical)


if __name__ == "__main__":
    main()
