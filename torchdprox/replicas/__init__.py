"""Many copies of a module as one module, for simulating workers in one process."""

from torchdprox.replicas.module import Replicas

__all__ = ["Replicas"]
