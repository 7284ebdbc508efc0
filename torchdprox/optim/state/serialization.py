"""The format of `state_dict()`. Every released version must stay readable.

Each version adds entries to the last and changes none. A state dict carries the lowest version that
can hold it, since `torch.distributed.checkpoint` loads only into the very keys that were saved.
That library also drops top-level keys, so the header travels inside the first parameter group.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdprox._shards import local
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine.parameters import Group, checksum, labelled, listed
from torchdprox.optim.engine.slots import Carry, Shape, Slot, State
from torchdprox.optim.planning.plan import Plan
from torchdprox.optim.state import names, operators
from torchdprox.optim.state.run import Run
from torchdprox.prox import plain

FORMAT_VERSION = 4
HEADER = "dprox"
_USERS_OWN = Slot(Carry.RESET)  # What a subclass has put into the state.


class Saved(NamedTuple):
    """What an optimizer hands over for saving, beside its groups."""

    state: dict[Tensor, dict[str, Any]]
    schema: type[State]
    run: Run
    options: dict[str, Any]
    local: dict[str, Any]


class Loaded(NamedTuple):
    groups: list[Group]
    state: dict[Tensor, dict[str, Any]]
    run: Run
    checksums: dict[Tensor, int]
    rounds: int
    local: dict[str, Any]


def write(
    packed: dict[str, Any],
    groups: Sequence[Group],
    saved: Saved,
    communicator: Communicator,
    *,
    copy: bool = True,
) -> dict[str, Any]:
    """Turn what `Optimizer.state_dict` packed into plain data, independent of it if `copy`."""
    params = listed(groups)
    owner = names.owner(communicator, params)
    entries = [{str(n): v for n, v in saved.state.get(param, {}).items()} for param in params]
    saved_groups = list(map(write_group, packed["param_groups"]))
    extras = {name: value for name, value in saved.local.items() if value}
    if copy:
        entries, extras = list(map(_plain, entries)), _plain(extras)
    else:
        entries, extras = _uncopied((entries, extras))
    versions = [slot.version for entry in entries for slot, _ in saved.schema(entry).items()]
    versions.append(2 if saved.options or extras or "-" in owner else 1)
    saved_groups[0][HEADER] = {
        "format_version": max(versions),
        "workers": communicator.size,
        "topology": communicator.topology.fingerprint,
        "topology_name": repr(communicator.topology),
        "compression": communicator.compression,
        "run": {**vars(saved.run), "plan": saved.run.plan.to_data()},
        "rounds": communicator.rounds,
        **saved.options,
    }
    own = {
        "bytes_sent": communicator.bytes_sent,
        "checksums": list(map(checksum, params)),
        **extras,
    }
    return _assemble(saved_groups, params, entries, owner, own)


def read(
    saved: dict[str, Any],
    groups: Sequence[Group],
    schema: type[State],
    setting: dict[str, Any],
    communicator: Communicator,
) -> Loaded:
    """Check a state dict against this optimizer and unpack it. Changes nothing."""
    header = read_header(saved)
    _require_same_network(header, names.owner(communicator, listed(groups)), communicator)
    require_same_setting(header, {"compression": communicator.compression, **setting})
    return unpack(saved, groups, schema)


def unpack(saved: dict[str, Any], groups: Sequence[Group], schema: type[State]) -> Loaded:
    """Unpack any worker's state dict for these parameters."""
    header = read_header(saved)
    require_same_sizes(saved, groups)
    _require_same_parameters(saved["param_groups"], header["shapes"], groups)

    own = own_header(header)
    slots = defaultdict(lambda: _USERS_OWN, schema.slots())
    state, checksums = {}, {}
    for (label, param, _), entry, expected, total in zip(
        labelled(groups), states(saved), header["entries"], _split_checksums(own)[0], strict=True
    ):
        for name in expected:
            if not _fits(slots[name], entry.get(name), local(param)):
                raise ValueError(
                    f"The state dict has no {name!r} of the right shape for {label}. It was "
                    "changed after saving. Load it as state_dict() returned it, or use "
                    "torchdprox.checkpoint."
                )
        if expected:
            state[param] = {n: _copy_for(param, slots[n], entry.get(n, {})) for n in expected}
            checksums[param] = total

    run = Run(**{**header["run"], "plan": Plan.from_data(header["run"]["plan"])})
    pairs = zip(saved["param_groups"], groups, strict=True)
    restored = [read_group(group, current) for group, current in pairs]
    return Loaded(restored, state, run, checksums, header["rounds"], _plain(own))


def read_header(saved: dict[str, Any]) -> dict[str, Any]:
    header = (saved.get("param_groups") or [{}])[0].get(HEADER)
    if header is None:
        raise ValueError(
            "This state dict was not written by DProx or a relative. To move from another "
            "optimizer, load the model's weights alone, or load it into the inner optimizer."
        )
    version = max(header["format_version"], saved.get("format_version", 1))
    if version > FORMAT_VERSION or version != header["format_version"]:
        raise ValueError(
            f"The state dict has format version {version}, in a form that this release does not "
            "know. Upgrade torchdprox."
        )
    return header


def own_header(header: dict[str, Any]) -> dict[str, Any]:
    """Return the part of the header that differs between ranks."""
    return header[f"local@{_saved_by(header)}"]


def states(saved: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the state of each parameter, whichever process saved it."""
    keys = (key for group in saved["param_groups"] for key in group["params"])
    entries = (saved["state"].get(key, {}) for key in keys)
    found = [{name.partition("@")[0]: value for name, value in e.items()} for e in entries]
    _, in_header = _split_checksums(own_header(read_header(saved)))
    return [entry | in_header.get(index, {}) for index, entry in enumerate(found)]


def transplant(
    saved: dict[str, Any],
    fresh: dict[str, Any],
    params: Sequence[Tensor],
    weights: Sequence[Tensor],
    states: Sequence[dict[str, Any]],
) -> dict[str, Any]:
    """Return a state dict with the schedule of `saved`, on the network of `fresh`."""
    then, now = read_header(saved), read_header(fresh)
    pairs = zip(saved["param_groups"], fresh["param_groups"], strict=True)
    # A step that was derived from the workers' constants belongs to those workers.
    groups = [
        old | ({"lr": new["lr"], "mu": new["mu"]} if "mu" in new else {}) for old, new in pairs
    ]
    groups[0][HEADER] = now | {
        "run": then["run"]
        | {"round": 0, "evaluating": False}
        | {n: now["run"][n] for n in ("method", "plan")},
        "rounds": 0,
    }
    kept = {
        name: value
        for name, value in own_header(then).items()
        if name in ("inner", "given", "unused")
    }
    own = {"bytes_sent": 0, **kept, "checksums": list(map(checksum, weights))}
    return _assemble(groups, params, states, _saved_by(now), own)


def require_same_sizes(saved: dict[str, Any], groups: Sequence[Group]) -> None:
    then, now = ([len(g["params"]) for g in side] for side in (saved["param_groups"], groups))
    if then != now:
        raise ValueError(
            f"The state has parameter groups of sizes {then}, but this optimizer has {now}. "
            "Build the same groups, including any that were added in mid-run."
        )


def require_same_setting(header: dict[str, Any], setting: dict[str, Any]) -> None:
    for name, now in setting.items():
        then = header["run"]["method"] if name == "constructor" else header.get(name)
        if then != now:
            other = "" if name == "constructor" else "pass average=True to checkpoint.load, "
            raise ValueError(
                f"The state was saved with the {name} {then}, but this optimizer has {now}. "
                f"Build it in the same way, {other}or load the model's weights alone."
            )


def _assemble(
    groups: list[Group],
    params: Sequence[Tensor],
    entries: Sequence[dict[str, Any]],
    owner: str,
    own: dict[str, Any],
) -> dict[str, Any]:
    header = groups[0][HEADER]
    header["shapes"] = [list(param.shape) for param in params]
    header["entries"] = [sorted(entry) for entry in entries]
    header[f"local@{owner}"] = own
    apart = [key for key, slot in State.slots().items() if slot.in_header]
    in_header = {
        index: found
        for index, entry in enumerate(entries)
        if (found := {name: entry[name] for name in apart if name in entry})
    }
    if in_header:  # torch.distributed.checkpoint loads a tuple whole, in place of the list.
        own["checksums"] = own["checksums"], in_header
    state = {
        index: {f"{name}@{owner}": value for name, value in entry.items() if name not in apart}
        for index, entry in enumerate(entries)
        if entry
    }
    return {"state": state, "param_groups": groups, "format_version": header["format_version"]}


def _split_checksums(own: dict[str, Any]) -> tuple[Any, ...]:
    """Return the checksums, and the slots that are saved with them, by the parameter's index."""
    return own["checksums"] if isinstance(own["checksums"], tuple) else (own["checksums"], {})


def _fits(slot: Slot, value: Any, param: Tensor) -> bool:
    if slot.shape is Shape.NESTED:  # torch.distributed.checkpoint drops an empty dict.
        return True
    if not isinstance(value, Tensor):
        return False
    shape = value.shape[1:] if slot.shape is Shape.COPIES else value.shape
    return slot.shape is Shape.ROWS or shape == param.shape


def _copy_for(param: Tensor, slot: Slot, value: Any) -> Any:
    if slot.shape in (Shape.NESTED, Shape.ROWS):
        return _plain(value)
    if param.requires_grad and slot is not _USERS_OWN and not slot.in_eval_mode:
        return value  # The layout copies it into a bucket.
    return value.to(param.device, copy=True)


def write_group(group: Group) -> Group:
    options = {key: _plain(value) for key, value in group.items() if key not in ("prox", HEADER)}
    return options | {"prox": operators.to_data(group["prox"])}


def read_group(saved: Group, current: Group) -> Group:
    """Return a saved group with a live operator."""
    prox = operators.restored(saved["prox"], current["prox"])
    return saved | {"prox": prox} | ({HEADER: None} if HEADER in saved else {})


def _require_same_network(header: dict[str, Any], owner: str, communicator: Communicator) -> None:
    if header["workers"] != communicator.size:
        raise ValueError(
            f"The state was saved with {header['workers']} workers, but there are now "
            f"{communicator.size}. torchdprox.checkpoint.load continues from the averaged model."
        )
    saved_by = _saved_by(header)
    # A group's state may move to a job of its own, and version 1 does not name the group.
    unnamed = header["format_version"] == 1 and saved_by == owner.partition("-")[0]
    if owner not in (saved_by, saved_by.partition("-")[0]) and not unnamed:
        raise ValueError(
            f"This is the state of {_spell(saved_by)}, not of {_spell(owner)}. "
            "Each rank's state differs: save and load one for each, as torchdprox.checkpoint does."
        )
    if header["topology"] != communicator.topology.fingerprint:
        raise ValueError(
            f"The state was saved on another topology: {header['topology_name']}, whose matrices "
            f"differ from those of {communicator.topology!r}. Use the same topology and seed, or "
            "continue from the averaged model with torchdprox.checkpoint.load(average=True)."
        )


def _require_same_parameters(
    saved_groups: Sequence[Group], shapes: Sequence[Sequence[int]], groups: Sequence[Group]
) -> None:
    for (label, param, _), shape in zip(labelled(groups), shapes, strict=True):
        if tuple(shape) != param.shape:
            raise ValueError(
                f"The state has the shape {tuple(shape)} for {label}, which now has the shape "
                f"{tuple(param.shape)}. Build the same model as when it was saved."
            )
    then, now = (
        [n for g in side for n in g.get("param_names", ())] for side in (saved_groups, groups)
    )
    if then != now and sorted(then) == sorted(now):
        raise ValueError(
            f"The state has the parameters in the order {then}, but this optimizer has {now}. "
            "Pass them in the same order."
        )


def _saved_by(header: dict[str, Any]) -> str:
    return next(key for key in header if key.startswith("local@")).removeprefix("local@")


def _spell(owner: str) -> str:
    if owner == "all":
        return "all simulated workers"
    return owner.replace("rank", "rank ").replace("-group", " of the group from global rank ")


def _uncopied(data: Any) -> Any:
    """Keep the tensors that fill their storage between them. torch.save writes all of it."""
    used: Counter[int] = Counter()

    def count(tensor: Tensor) -> None:
        used[tensor.untyped_storage().data_ptr()] += tensor.nbytes

    def keep(tensor: Tensor) -> Tensor:
        storage = tensor.untyped_storage()
        return tensor.detach() if used[storage.data_ptr()] >= storage.nbytes() else _plain(tensor)

    def apply(function: Callable[[Tensor], Any], value: Any, others: Callable[[Any], Any]) -> Any:
        if type(value) is dict:
            return {key: apply(function, item, others) for key, item in value.items()}
        if type(value) in (list, tuple):
            return type(value)(apply(function, item, others) for item in value)
        is_dense = type(value) is Tensor and value.layout is torch.strided
        return function(value) if is_dense else others(value)

    apply(count, data, lambda _: None)
    return apply(keep, data, _plain)


def _plain(value: Any) -> Any:
    if type(value) is dict:
        return {key: _plain(item) for key, item in value.items()}
    try:
        return plain.copy(value)
    except plain.NotPlainError:
        return value  # A user's own entry in a group.
