"""Proximal operators: penalties, constraints and their exact sums."""

from torchdprox.prox.base import Operator
from torchdprox.prox.box import Box, NonNegative
from torchdprox.prox.group import GroupLasso
from torchdprox.prox.norms import L1, NuclearNorm, SquaredL2
from torchdprox.prox.registry import names, register, resolve

__all__ = [
    "L1",
    "Box",
    "GroupLasso",
    "NonNegative",
    "NuclearNorm",
    "Operator",
    "SquaredL2",
    "names",
    "register",
    "resolve",
]
