"""Turning a group-sparse model into a smaller dense one."""

from torchdprox.shrink.model import shrink

__all__ = ["shrink"]
