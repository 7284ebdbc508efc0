"""Dividing data among workers, and keeping unequal workers in step."""

from torchdprox.data.epochs import EqualSteps as EqualSteps
from torchdprox.data.epochs import equal_steps
from torchdprox.data.filling import fill_wait
from torchdprox.data.splits import split_by_label, split_dirichlet

__all__ = ["equal_steps", "fill_wait", "split_by_label", "split_dirichlet"]
