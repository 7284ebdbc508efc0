"""The optimizer, and the tools that drive it on convex problems."""

from torchdprox.optim.delivery import Iterates
from torchdprox.optim.dprox import DProx
from torchdprox.optim.smoothness import estimate_smoothness
from torchdprox.optim.solver import Solution, solve

__all__ = ["DProx", "Iterates", "Solution", "estimate_smoothness", "solve"]
