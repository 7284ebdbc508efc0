"""Checkpoints that hold every rank's part, and count only once all parts are written."""

from torchdprox.checkpoint.store import load, save

__all__ = ["load", "save"]
