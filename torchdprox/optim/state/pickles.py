"""What a pickled optimizer holds, and what earlier releases held in its place."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdprox.optim.engine.attached import Attached
from torchdprox.optim.engine.delivery import training_weights
from torchdprox.optim.engine.edits import EditDetector, replaced
from torchdprox.optim.engine.handover import Handover
from torchdprox.optim.engine.parameters import listed
from torchdprox.optim.engine.slots import State
from torchdprox.optim.engine.statistics import Statistics
from torchdprox.optim.state.serialization import HEADER
from torchdprox.optim.state.start import Resume

# Beside torch's own. All else is rebuilt from these.
ATTRIBUTES = (
    *("_communicator", "_run", "_options", "_resume", "_edits", "_statistics", "_attached"),
    *("_admitting", "_wrapper_unchecked", "_absent", "_inner", "_compile", "_offload", "_overlap"),
    *("_memory", "_used", "_handover", "_weights"),
)


class Sample(NamedTuple):
    """Every n-th weight as the last step left it, which release 0.3.0 held as its fingerprint."""

    values: Tensor
    stride: int


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes as this release names them. torch's loader passes through here too."""
    if "_run" not in state or hasattr(state.get("_edits"), "prints"):
        return state
    state["_edits"] = _edits_from_samples(state)
    if "_attached" in state:
        return state
    attached = Attached()
    attached.owners.params = listed(state["param_groups"])
    statistics = Statistics(attached, state["_communicator"])
    if execution := state.pop("_execution", None):  # Release 0.1.0.
        state |= {"_overlap": execution["overlap"], "_compile": execution["compile"]}
        state |= {"_options": {}, "_stream": 0, "_resume": Resume(state["_communicator"])}
        state["param_groups"][0][HEADER] = None
    else:  # Release 0.2.0.
        vars(statistics).update(vars(state["_statistics"]))
    handover = Handover(attached, statistics, state["_communicator"])
    handover.load({"statistics": vars(statistics).pop("set_aside", ())})
    absent = list(state.get("_absent", ()))
    return state | {
        "_attached": attached,
        "_statistics": statistics,
        "_handover": handover,
        "_absent": absent,
        "_used": set(listed(state["param_groups"]) if state["_run"].steps else ()),
    }


@torch.no_grad()
def _edits_from_samples(state: dict[str, Any]) -> EditDetector:
    old = getattr(state.pop("_footprints", state.get("_edits")), "__dict__", {})
    edits = EditDetector(state["_communicator"])
    samples = old.get("_samples", old.get("_prints", {}))
    edits.watched, edits.streaks = set(samples), old.get("_streaks", {})
    for param, entry in state["state"].items():
        now = training_weights(param, State(entry))
        values, stride = samples.get(param, (now, 1))
        edits.prints[param] = edits.fingerprint(values.to(now) if stride == 1 else now).clone()
        if stride > 1 and replaced(now.reshape(1, -1)[:, ::stride], values.to(now), 0.5):
            edits.renew(param, now, given=True)
    return edits
