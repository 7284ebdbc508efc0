"""What a pickled optimizer holds, and what earlier releases held in its place."""

from __future__ import annotations

from typing import Any

from torchdprox.optim.engine.attached import Attached
from torchdprox.optim.engine.bucket import Sample
from torchdprox.optim.engine.edits import EditDetector
from torchdprox.optim.engine.handover import Handover
from torchdprox.optim.engine.parameters import listed
from torchdprox.optim.engine.statistics import Statistics
from torchdprox.optim.state.serialization import HEADER
from torchdprox.optim.state.start import Resume

# Beside torch's own. All else is rebuilt from these.
ATTRIBUTES = (
    *("_communicator", "_run", "_options", "_resume", "_edits", "_statistics", "_attached"),
    *("_admitting", "_wrapper_unchecked", "_absent", "_inner", "_compile", "_offload", "_overlap"),
    *("_memory", "_used", "_handover"),
)


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes as this release names them. torch's loader passes through here too."""
    if "_run" not in state or "_attached" in state:
        return state
    attached, edits = Attached(), EditDetector()
    attached.owners.params = listed(state["param_groups"])
    statistics = Statistics(attached, state["_communicator"])
    if execution := state.pop("_execution", None):  # Release 0.1.0.
        state |= {"_overlap": execution["overlap"], "_compile": execution["compile"]}
        state |= {"_options": {}, "_stream": 0, "_resume": Resume(state["_communicator"])}
        state["param_groups"][0][HEADER] = None
    else:  # Release 0.2.0.
        vars(statistics).update(vars(state["_statistics"]))
        vars(edits).update(vars(state.pop("_footprints")))
        vars(edits)["_samples"] = {p: Sample(*s) for p, s in vars(edits).pop("_prints").items()}
    handover = Handover(attached, statistics, state["_communicator"])
    handover.load({"statistics": vars(statistics).pop("set_aside", ())})
    absent = list(state.get("_absent", ()))
    return state | {
        "_attached": attached,
        "_edits": edits,
        "_statistics": statistics,
        "_handover": handover,
        "_absent": absent,
        "_used": set(listed(state["param_groups"]) if state["_run"].steps else ()),
    }
