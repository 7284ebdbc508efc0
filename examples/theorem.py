"""Measures the theorem's claims: steps grow as √(L/μ), and rounds as χ, or √χ with Chebyshev.

The problem is an elastic net on scikit-learn's digits, sorted by label. Blank pixels leave the
ridge term as the only curvature in some directions, so μ is tight.
"""

import argparse
import bisect

import matplotlib.pyplot as plt
import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import ElasticNet
from tqdm import tqdm

import torchdprox as tdp

ACCURACY, WEIGHT = 1e-5, 1e-4

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=4, choices=range(2, 5), help="on each curve")
parser.add_argument("--output", default="theorem.png")
args = parser.parse_args()

pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
table = torch.column_stack([pixels / 16, labels / 9])[labels.argsort(stable=True)][:1792]


class Problem:
    def __init__(self, workers: int, condition: float) -> None:
        shards = table.view(workers, -1, 65)
        moments = shards.mT @ shards / shards.shape[1]
        self.hessians, self.linear = moments[:, :64, :64], moments[:, :64, 64:]
        self.mu = float(torch.linalg.eigvalsh(self.hessians)[:, -1].mean()) / (condition - 1)
        self.L, self.ring = condition * self.mu, tdp.topology.ring(workers)
        total = WEIGHT + self.mu
        peer = ElasticNet(total, l1_ratio=WEIGHT / total, fit_intercept=False, tol=1e-12)
        peer.set_params(max_iter=100_000).fit(table[:, :64].numpy(), table[:, 64].numpy())
        self.optimum = torch.tensor(peer.coef_).unsqueeze(1)

    def steps(self, rounds: int, chebyshev: bool, limit: int = 10_000) -> int:
        """The steps after which every worker is accurate, or `limit`."""
        x = torch.zeros_like(self.linear, requires_grad=True)
        options = {"prox": tdp.prox.L1(WEIGHT), "communicator": tdp.SimulatedGossip(self.ring)}
        optimizer = tdp.DProx.algorithm1(
            [x], self.L, self.mu, rounds, chebyshev=chebyshev, **options
        )
        for step in range(1, limit):
            x.grad = (self.hessians @ x - self.linear + self.mu * x).detach()
            optimizer.step()
            errors = (optimizer.iterates(x).x - self.optimum).norm(dim=1)
            if errors.max() < ACCURACY * self.optimum.norm():
                return step
        return limit

    def rounds(self, chebyshev: bool) -> int:
        """The fewest rounds a step that cost at most 10% more steps than near-exact consensus."""
        plenty = round(40 * self.ring.chi)
        limit = round(1.1 * self.steps(plenty, chebyshev))
        return bisect.bisect(
            range(plenty), False, lo=1, key=lambda t: self.steps(t, chebyshev, limit) < limit
        )


def draw(panel: plt.Axes, x: list[float], y: list[int], name: str, theory: float) -> None:
    slope = np.polyfit(np.log(x), np.log(y), 1)[0]
    print(f"{name}: {y}, which grows with the power {slope:.2f}; theory says {theory}")
    panel.loglog(x, y, marker="o", label=f"{name}: slope {slope:.2f}")
    panel.legend()


figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
conditions = [30, 300, 3000, 30_000][: args.points]
steps = [Problem(8, condition).steps(200, False) for condition in tqdm(conditions, desc="L/μ")]
draw(left, conditions, steps, "steps", 0.5)
left.set(xlabel="L/μ", ylabel=f"steps to an error of {ACCURACY:g}")

problems = [Problem(workers, 30) for workers in [8, 16, 32, 64][: args.points]]
for name, chebyshev in {"plain rounds": False, "Chebyshev rounds": True}.items():
    rounds = [problem.rounds(chebyshev) for problem in tqdm(problems, desc=name)]
    draw(right, [problem.ring.chi for problem in problems], rounds, name, 0.5 if chebyshev else 1)
right.set(xlabel="χ, of rings", ylabel="rounds a step")
figure.savefig(args.output)
