"""Four workers with speeds of 1, 1, ½ and ¼, which wait for each other or use `fill_wait`.

python -m benchmarks.loss.unequal waiting        real ranks, where a sleep stands for a batch's work
python -m benchmarks.loss.unequal loss FILE...   the language benchmark's transformer, simulated
"""

import argparse
import itertools
import time

import torch
import torch.distributed as dist
from torch import nn

import torchdprox as tdp
from benchmarks.harness.ranks import on_ranks
from benchmarks.harness.texts import load_texts
from benchmarks.loss.methods import Streaming
from benchmarks.loss.runs import compiled_gradients
from examples.character_model import Corpus, Transformer, warm_up_and_decay

SPEEDS, BATCH_SECONDS, TIMED_STEPS, STEPS, LR = (1, 1, 0.5, 0.25), 0.05, 40, 1000, 0.028


def measure_waiting() -> dict[str, list[float]]:
    shares, batches = {}, itertools.repeat(torch.randn(8, 256))
    for name in ("waiting", "fill_wait"):
        model = nn.Sequential(*(nn.Linear(256, 256) for _ in range(8)))
        inner = torch.optim.AdamW(model.parameters())
        optimizer = tdp.Streaming(inner, tdp.AllReduce(compression="int2"))
        for _ in range(TIMED_STEPS):
            optimizer.zero_grad()
            own = tdp.data.fill_wait(batches, optimizer) if name == "fill_wait" else [next(batches)]
            for batch in own:
                model(batch).square().mean().backward()
                time.sleep(BATCH_SECONDS / SPEEDS[dist.get_rank()])
            optimizer.step()
        shares[name] = optimizer.communicator.gather(optimizer.status()["waiting"])
    return shares


@torch.no_grad()
def final_loss(corpus: Corpus, speeds: tuple[float, ...], steps: int) -> float:
    """Either way, a step takes as long as one batch of the slowest worker."""
    gradient_of = compiled_gradients(len(corpus.characters), len(speeds))
    torch.manual_seed(0)
    model = Transformer(len(corpus.characters))
    weights = nn.Parameter(nn.utils.parameters_to_vector(model.parameters()).repeat(len(speeds), 1))
    run = Streaming(weights, model, LR, 8, "int2")
    scheduler = torch.optim.lr_scheduler.LambdaLR(run.optimizer, warm_up_and_decay(steps))
    batches = ([part.contiguous() for part in corpus.draw(len(speeds))] for _ in itertools.count())
    for _ in range(steps):
        weights.grad = torch.zeros_like(weights)
        for batch in tdp.data.fill_wait(batches, run.optimizer, speeds=speeds):
            weights.grad += gradient_of(weights.detach(), *batch)
            run.take_gradients()
        run.step_on_gradients()
        scheduler.step()
    nn.utils.vector_to_parameters(run.delivered(), model.parameters())
    return corpus.validation_loss(model)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["waiting", "loss"])
    parser.add_argument("texts", nargs="*")
    args = parser.parse_args()
    torch.set_num_threads(1)
    if args.part == "waiting":
        for name, shares in on_ranks(measure_waiting).items():
            print(f"{name:10}", *(f"{share:6.1%}" for share in shares))
        return
    corpus = Corpus(load_texts(args.texts))
    target = final_loss(corpus, (1,) * len(SPEEDS), STEPS)
    print(f"Waiting, {STEPS} steps: {target:.3f}", flush=True)
    for steps in range(STEPS // 2, STEPS + 1, STEPS // 10):
        print(
            f"fill_wait, {steps} steps: {(loss := final_loss(corpus, SPEEDS, steps)):.3f}",
            flush=True,
        )
        if loss <= target:
            break


if __name__ == "__main__":
    main()
