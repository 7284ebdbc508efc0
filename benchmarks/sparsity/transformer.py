"""A transformer with 80% zeros in its blocks, against gradual magnitude pruning under DDP.

python -m benchmarks.sparsity.transformer --texts FILE...

DDP equals one model that takes the mean of all workers' gradients, and is run that way.
"""

import argparse
from pathlib import Path
from statistics import fmean

import torch
from torch import nn

import torchdprox as tdp
from benchmarks.loss.runs import compiled_gradients
from benchmarks.sparsity.pruning import prune_gradually
from examples.character_model import Corpus, Transformer, stand_in_texts, warm_up_and_decay
from examples.example_data import read_text

WORKERS, STEPS, ZEROS, DECAY = 4, 1000, 0.8, 0.1
SEEDS, TUNING_SEED = range(3), 1000
RATE = 0.028  # What the dense benchmark starts both methods from.


def train(corpus: Corpus, ours: bool, lr: float, seed: int) -> float:
    gradient_of = compiled_gradients(len(corpus.characters), WORKERS)
    torch.manual_seed(seed)
    model = Transformer(len(corpus.characters))
    trained = tdp.Replicas(model, WORKERS) if ours else model
    target = tdp.prox.Sparsity(ZEROS, STEPS) if ours else None
    groups = tdp.param_groups(trained, layers={"blocks": target})
    optimizer = torch.optim.AdamW(groups, lr, (0.9, 0.99), weight_decay=DECAY, fused=True)
    if ours:
        network = tdp.SimulatedAllReduce(WORKERS, compression="int4")
        optimizer = tdp.Streaming(optimizer, network, every=4)
        optimizer.attach(trained)
    else:
        prune_gradually(optimizer, groups[0]["params"], ZEROS, STEPS)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, warm_up_and_decay(STEPS))
    params, sizes = list(trained.parameters()), [param.numel() for param in model.parameters()]
    for _ in range(STEPS):
        batch = (part.contiguous() for part in corpus.draw(WORKERS))
        with torch.no_grad():
            gradients = gradient_of(rows(params, sizes), *batch)
        parts = (gradients if ours else gradients.mean(0)).split(sizes, -1)
        for param, part in zip(params, parts, strict=True):
            param.grad = part.reshape(param.shape).contiguous()
        optimizer.step()
        scheduler.step()
    if ours:
        optimizer.finalize()
    return corpus.validation_loss(trained.worker(0) if ours else trained)


def rows(params: list[nn.Parameter], sizes: list[int]) -> torch.Tensor:
    """All weights, with a row for each worker."""
    parts = zip(params, sizes, strict=True)
    return torch.cat([param.view(-1, size).expand(WORKERS, -1) for param, size in parts], 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--texts", nargs="*", type=Path, default=[])
    parser.add_argument("--rates", nargs="+", type=float, default=[RATE], help="to tune among")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # AdamW's moments of dead units would be slow.
    corpus = Corpus(list(map(read_text, args.texts)) or stand_in_texts())
    for name, ours in {"Sparsity, Streaming": True, "Pruning under DDP": False}.items():
        lr = args.rates[0]
        if len(args.rates) > 1:
            lr = min(args.rates, key=lambda rate: train(corpus, ours, rate, TUNING_SEED))
        losses = [train(corpus, ours, lr, seed) for seed in SEEDS]
        print(f"At a rate of {lr}:", end=" ")
        print(f"{name}: {fmean(losses):.3f}, by seed {[round(x, 3) for x in losses]}", flush=True)


if __name__ == "__main__":
    main()
