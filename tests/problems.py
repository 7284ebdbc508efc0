"""Small convex problems with unlike workers and known optima."""

from functools import cached_property

import torch

import torchdprox as tdp
from tests.reference import soft_threshold


class LeastSquares:
    """f_i(x) = ‖A_i x − b_i‖² / 2n + μ‖x‖²/2, plus an L1 penalty."""

    def __init__(self, workers, *, features=12, rows=20, condition=100, seed=0, steep=1.0):
        generator = torch.Generator().manual_seed(seed)
        draw = {"generator": generator, "dtype": torch.float64}
        A = torch.randn(workers, rows, features, **draw) * torch.logspace(0, -1.5, features)
        A[-1] *= steep**0.5
        b = torch.randn(workers, rows, **draw) + torch.randn(workers, 1, **draw)
        self.workers, self.features = workers, features
        self.hessians, self.linear = A.mT @ A / rows, (b.unsqueeze(1) @ A).squeeze(1) / rows
        largest = torch.linalg.eigvalsh(self.hessians)[:, -1]
        self.mu = float(largest.mean()) / condition
        self.L = (largest + self.mu).tolist()
        self.weight = 0.1 * float(self.linear.mean(0).abs().max())

    def gradient(self, x, rows=slice(None)):
        hessians, linear = self.hessians[rows].to(x), self.linear[rows].to(x)
        return (hessians @ x.unsqueeze(-1)).squeeze(-1) - linear + self.mu * x

    def start(self, dtype=torch.float64):
        return torch.zeros(self.workers, self.features, dtype=dtype, requires_grad=True)

    def closure(self, param, rows=slice(None)):
        def set_gradient():
            flat = param.detach().view(-1, self.features)
            param.grad = self.gradient(flat, rows).view(param.shape)

        return set_gradient

    @cached_property
    def optimum(self):
        """By coordinate descent, which has nothing in common with the method under test."""
        hessian = (self.hessians.mean(0) + self.mu * torch.eye(self.features).double()).numpy()
        linear = self.linear.mean(0).numpy()
        x = 0 * linear
        for _ in range(20_000):
            before = x.copy()
            for j in range(self.features):
                pull = linear[j] - hessian[j] @ x + hessian[j, j] * x[j]
                x[j] = (pull - max(-self.weight, min(self.weight, pull))) / hessian[j, j]
            if abs(x - before).max() <= 1e-15 * abs(x).max():
                break
        return torch.from_numpy(x)

    def error(self, x):
        """The relative error of the worst worker."""
        distances = (x.detach().double().view(-1, self.features) - self.optimum).norm(dim=1)
        return float(distances.max() / self.optimum.norm())

    def tuned(self, param, topology, compression=None, **options):
        gossip = tdp.SimulatedGossip(topology, compression=compression)
        prox = tdp.prox.L1(self.weight)
        return tdp.DProx.from_constants(
            [param], self.L, self.mu, prox=prox, communicator=gossip, **options
        )

    def steps_to(self, accuracy, optimizer, limit=20_000):
        """Return the steps after which the delivered weights are this accurate."""
        (param,) = optimizer.param_groups[0]["params"]
        for step in range(1, limit + 1):
            optimizer.step(self.closure(param))
            if step % 10 == 0:
                with optimizer.evaluating():
                    error = self.error(param)
                if error < accuracy:
                    return step
                assert error < 1e6, f"diverged at step {step}"
        raise AssertionError(f"the error is still {error:.1e} after {limit} steps")

    def centralized_steps(self, accuracy):
        """The steps of accelerated proximal gradient with exact averaging."""
        L = sum(self.L) / self.workers
        q = (self.mu / L) ** 0.5
        x = y = torch.zeros(self.features, dtype=torch.float64)
        steps = 0
        while self.error(x) >= accuracy:
            v = y - self.gradient(y.expand(self.workers, -1)).mean(0) / L
            x, previous = soft_threshold(self.weight)(v, 1 / L), x
            y, steps = x + (1 - q) / (1 + q) * (x - previous), steps + 1
        return steps
