"""Fine-tunes a pretrained model on four workers, with `Streaming`'s defaults and with its peers.

python -m benchmarks.pretrained intents FOLDER      all-MiniLM-L6-v2 on BANKING77
python -m benchmarks.pretrained sparse FOLDER       the same, with 95% zeros in the block
python -m benchmarks.pretrained prose FILE...       distilgpt2 on texts

The models download by name. All methods take DDP's best learning rate. That and DiLoCo's outer
step are chosen by the loss on like shards, with a seed of their own.
"""

import argparse
import functools
import math
import statistics
from collections.abc import Iterator
from pathlib import Path

import torch

from benchmarks.harness.search import Cache, Setting, descend
from benchmarks.pretrained import tasks
from benchmarks.pretrained.runs import Case, Result, train

TUNING_SEED = 1000
RATES = (0.00025, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.04)
DILOCO = [{"outer_lr": lr, "momentum": beta} for lr, beta in ((0.7, 0.9), (1, 0.6), (1, 0.3))]
INT2, INT4 = {"compression": "int2"}, {"compression": "int4", "every": 4}


def compare(task: tasks.Task, case: Case, seeds: int, cache: Cache, key: object) -> Iterator[str]:
    def run(case: Case, method: str, setting: Setting, seed: int) -> Result:
        compute = functools.partial(train, task, case, method, setting, seed)
        return Result(*cache.get(method, [key, case, setting, seed], compute))

    def tuning_loss(method: str, setting: Setting) -> float:
        loss = run(case._replace(unlike=False), method, setting, TUNING_SEED).loss
        return loss if math.isfinite(loss) else math.inf

    start = {"lr": 0.01 if case.lora else 0.002}
    rate = descend(functools.partial(tuning_loss, "DDP"), start, {"lr": RATES})
    methods = [("DDP", {}), ("Streaming", INT2)]
    if case.zeros:
        methods.append(("Streaming", INT4))
    else:
        outer = min(DILOCO, key=lambda outer: tuning_loss("DiLoCo", rate | outer))
        methods += [("Federated averaging", {}), ("DiLoCo", outer)]
    name = f"{'LoRA' if case.lora else 'whole':5} {'unlike' if case.unlike else 'like':6}"
    for method, options in methods:
        results = [run(case, method, rate | options, seed) for seed in range(seeds)]
        mean = Result(*map(statistics.fmean, zip(*results, strict=True)))
        each = " ".join(f"{result.accuracy:.1f}" for result in results)
        yield (
            f"{name} {method:19} accuracy {mean.accuracy:.1f} ({each})  loss {mean.loss:.3f}  "
            f"bytes 1/{mean.saving:<4.0f} {rate | options}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("task", choices=["intents", "sparse", "prose"])
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cache", type=Path, help="keeps each run; empty it when the code changes")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # AdamW's moments of rare tokens would be slow.
    task = tasks.prose(args.paths) if args.task == "prose" else tasks.intents(args.paths[0])
    cases = [Case(lora, unlike) for lora in (True, False) for unlike in (False, True)]
    for case in [Case(zeros=0.95)] if args.task == "sparse" else cases:
        for row in compare(task, case, args.seeds, Cache(args.cache), list(map(str, args.paths))):
            print(row, flush=True)


if __name__ == "__main__":
    main()
