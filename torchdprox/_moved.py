"""Keeps the import paths of earlier releases working, for programs and for pickles."""

import importlib
import sys
from typing import Any

# Old module, and where it lives.
_MODULES = {
    # Release 0.1.0.
    "optim.adaptive": "optim.dprox.adaptive",
    "optim.bucket": "optim.engine.bucket",
    "optim.constants": "optim.planning.constants",
    "optim.delivery": "optim.engine.delivery",
    "optim.fused": "_kernels.native",
    "optim.groups": "optim.engine.parameters",
    "optim.kernels": "optim.dprox.kernels",
    "optim.layout": "optim.engine.layout",
    "optim.overlap": "optim.dprox.overlap",
    "optim.owners": "optim.engine.discovery",
    "optim.plan": "optim.planning.plan",
    "optim.schedules": "optim.dprox.schedules",
    "optim.screening": "optim.engine.screening",
    "optim.serialization": "optim.state.serialization",
    "optim.smoothness": "convex.smoothness",
    "optim.solver": "convex.solver",
    "optim.stability": "optim.planning.stability",
    "optim.start": "optim.state.start",
    "optim.step": "optim.dprox.rule",
    "optim.update": "optim.dprox.update",
    # Release 0.2.0.
    "elastic.group": "elastic.regrouping",
    "elastic.waiter": "elastic.sockets",
    "elastic.wire": "_wire",
    "gossip.absence": "optim.churn.outages",
    "optim.decentralized.driver": "optim.decentralized.rule",
    "optim.decentralized.inner": "optim.wrapping.inner",
    "optim.decentralized.inner_state": "optim.wrapping.inner_state",
    "optim.decentralized.kernels": "optim.wrapping.kernels",
    "optim.decentralized.travel": "optim.wrapping.prox_step",
    "optim.dprox.driver": "optim.dprox.rule",
    "optim.dprox.step": "optim.dprox.rule",
    "optim.engine.core": "optim.engine.stepper",
    "optim.engine.footprints": "optim.engine.edits",
    "optim.engine.owners": "optim.engine.discovery",
    "optim.member": "optim.participant",
    # Release 0.3.0.
    "elastic.gloo": "elastic.sockets",
    "elastic.tls": "elastic.sockets",
    "gossip.compression.gaussian": "gossip.compression.fitted",
    "optim.streaming.gain": "optim.streaming.correction",
    "optim.streaming.metric": "optim.streaming.correction",
}
_NAMES = {
    "optim.Solution": "convex.Solution",
    "optim.estimate_smoothness": "convex.estimate_smoothness",
    "optim.solve": "convex.solve",
    "optim.delivery.Iterates": "optim.Iterates",
    "optim.dprox.DProx": "optim.DProx",
    "optim.engine.footprints.Footprints": "optim.engine.edits.EditDetector",
    "optim.engine.bucket.Sample": "optim.state.pickles.Sample",
    "elastic.waiter.Waiter": "_moved.Retired",
    "gossip.absence.Absences": "_moved.Retired",
}


class Retired:
    """Stands in for a pickled object that its owner drops on loading."""


def install() -> None:
    for old, new in _MODULES.items():
        sys.modules[f"torchdprox.{old}"] = module = _module(new)
        _place(old, module)
    for old, new in _NAMES.items():
        owner, _, name = new.rpartition(".")
        _place(old, getattr(_module(owner), name))


def _place(path: str, value: Any) -> None:
    owner, _, name = path.rpartition(".")
    setattr(_module(owner), name, value)


def _module(path: str) -> Any:
    return importlib.import_module(f"torchdprox.{path}")
