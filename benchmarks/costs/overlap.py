"""What `Streaming` adds to a step, and how much of a slow link it hides.

python -m benchmarks.costs.overlap cost      two ranks on loopback
python -m benchmarks.costs.overlap links     four ranks on slow links (as root)

Both train a transformer of width 256 with int2. The cost is in processor time, of all threads. On
the links, a sleep stands for the work of an accelerator, and `flatten` is off, since four ranks
would otherwise be bound by two cores.
"""

import argparse
import statistics
import time

import torch

import torchdprox as tdp
from benchmarks.harness.ranks import on_ranks, time_block
from examples.character_model import Transformer, adamw, next_character_loss

CHARACTERS, TOKENS, SLEEP, EVERY = 96, 1024, 0.3, 8
LINKS = {"loopback": (None, 0), "100 Mbit/s": (100, 0), "100 Mbit/s, 50 ms": (100, 0.05)}


class Training:
    """Under `Streaming` with these options, or with None under AdamW alone."""

    def __init__(self, options: dict | None) -> None:
        self.model = Transformer(CHARACTERS, width=256, layers=4)
        self.optimizer = adamw(self.model.parameters(), 1e-4)
        if options is not None:
            network = tdp.AllReduce(compression="int2")
            self.optimizer = tdp.Streaming(self.optimizer, network, **options)
            self.optimizer.attach(self.model)

    def backward(self, count: int = TOKENS) -> None:
        tokens = torch.randint(CHARACTERS, (count // 16, 16 + 1))
        self.optimizer.zero_grad()
        next_character_loss(self.model(tokens[:, :-1]), tokens[:, 1:]).backward()

    def sleep_and_step(self) -> None:
        time.sleep(SLEEP)
        self.optimizer.step()


def measure_cost(options: dict | None, periods: int) -> tuple[float, float]:
    """Return the seconds of a step's forward and backward passes, and those of all else."""
    training = Training(options)
    for _ in range(EVERY + 1):  # The first exchanges allocate.
        training.backward(16)
        training.optimizer.step()
    passes, start, steps = 0.0, time.process_time(), periods * EVERY
    for _ in range(steps):
        before = time.thread_time()
        training.backward()
        passes += time.thread_time() - before
        training.optimizer.step()
    return passes / steps, (time.process_time() - start - passes) / steps


def measure_costs(periods: int) -> dict[str, tuple[float, float]]:
    variants = {"AdamW alone": None, "Streaming": {}, "without flatten": {"flatten": False}}
    return {name: measure_cost(options, periods) for name, options in variants.items()}


def measure_steps(turns: int) -> dict[str, float]:
    runs = {f"delay={delay}": Training({"delay": delay, "flatten": False}) for delay in (1, 0)}
    times: dict[str, list[float]] = {name: [] for name in runs}
    for run in runs.values():
        run.backward(16)
        for _ in range(EVERY):
            run.optimizer.step()
    for _ in range(turns):
        for name, run in runs.items():
            times[name].append(time_block(run.sleep_and_step, EVERY, lead_in=1) / EVERY)
    return {name: statistics.median(values) for name, values in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["cost", "links"])
    parser.add_argument("--turns", type=int, default=2, help="of eight steps")
    args = parser.parse_args()
    if args.part == "cost":
        costs = on_ranks(measure_costs, args.turns, ranks=2)
        passes, usual = statistics.mean(cost[0] for cost in costs.values()), costs["AdamW alone"][1]
        print(f"Forward and backward passes {passes * 1e3:.0f} ms")
        for name, (_, rest) in costs.items():
            print(f"{name:16} {rest * 1e3:4.0f} ms  adds {(rest - usual) / (passes + usual):.1%}")
        return
    results = {
        link: on_ranks(measure_steps, args.turns, megabits=megabits, delay=delay)
        for link, (megabits, delay) in LINKS.items()
    }
    for link, times in results.items():
        for name, value in times.items():
            share = results["loopback"][name] / value
            print(f"{link:18} {name}  {value * 1e3:4.0f} ms  {share:.2f} of loopback's throughput")


if __name__ == "__main__":
    main()
