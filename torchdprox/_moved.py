"""Keeps the import paths of release 0.1.0 working, for programs and for pickles."""

import importlib
import sys

# What `torchdprox.optim` held, and where it lives.
_MODULES = {
    "adaptive": "optim.dprox.adaptive",
    "bucket": "optim.engine.bucket",
    "constants": "optim.planning.constants",
    "delivery": "optim.engine.delivery",
    "fused": "_kernels.native",
    "groups": "optim.engine.parameters",
    "kernels": "optim.dprox.kernels",
    "layout": "optim.engine.layout",
    "overlap": "optim.dprox.overlap",
    "owners": "optim.engine.owners",
    "plan": "optim.planning.plan",
    "schedules": "optim.dprox.schedules",
    "screening": "optim.engine.screening",
    "serialization": "optim.state.serialization",
    "smoothness": "convex.smoothness",
    "solver": "convex.solver",
    "stability": "optim.planning.stability",
    "start": "optim.state.start",
    "step": "optim.dprox.step",
    "update": "optim.dprox.update",
}
_MOVED_FROM_ELASTIC = {"group": "elastic.regrouping", "waiter": "elastic.gloo", "wire": "_wire"}
_NAMES = {
    "optim.Solution": "convex",
    "optim.estimate_smoothness": "convex",
    "optim.solve": "convex",
    "optim.delivery.Iterates": "optim",
    "optim.dprox.DProx": "optim",
}


def install() -> None:
    optim = importlib.import_module("torchdprox.optim")
    for old, new in _MODULES.items():
        module = importlib.import_module(f"torchdprox.{new}")
        sys.modules[f"torchdprox.optim.{old}"] = module
        setattr(optim, old, module)
    for old, new in _MOVED_FROM_ELASTIC.items():
        sys.modules[f"torchdprox.elastic.{old}"] = importlib.import_module(f"torchdprox.{new}")
    for old, new in _NAMES.items():
        owner, _, name = old.rpartition(".")
        value = getattr(importlib.import_module(f"torchdprox.{new}"), name)
        setattr(importlib.import_module(f"torchdprox.{owner}"), name, value)
