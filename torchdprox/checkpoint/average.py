"""Turns the parts of one set of workers into the part that each of another set starts from."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchdprox import _wire
from torchdprox._shards import is_sharded, local
from torchdprox.checkpoint import files
from torchdprox.checkpoint.part import Part, keys_of_parameters, require_same_keys, weights
from torchdprox.checkpoint.together import Team, together
from torchdprox.optim.base import GossipOptimizer
from torchdprox.optim.engine import delivery
from torchdprox.optim.engine.bucket import working_dtype
from torchdprox.optim.engine.slots import Carry, Shape, State
from torchdprox.optim.participant import Participant
from torchdprox.optim.state import serialization

_COUNTERS = ("step", "mu_product", "eta", "mu")  # Scalars of torch's optimizers, equal everywhere.

# A key of the model, or a parameter's index and the name of its state.
Key = str | tuple[int, str]


def averaged(
    folder: Path,
    manifest: files.Manifest,
    readers: dict[int, int],
    model: nn.Module,
    optimizer: GossipOptimizer,
    team: Team,
) -> tuple[Part, bool]:
    """Return the part, in train mode, and whether the checkpoint was saved in eval mode.

    `readers` has the rank that reads each part. What cannot be averaged comes from the first.
    """
    communicator, participant = optimizer.communicator, Participant(optimizer)
    schema = participant.schema
    rank, processes = communicator.rank or 0, communicator.size // communicator.local_workers
    workers = manifest.workers if manifest.simulated else len(readers)
    first = _first_part(folder, manifest, readers, team)
    with together(team):
        keys, current = keys_of_parameters(model, optimizer), weights(model)
        current = {key: local(value) for key, value in current.items()}
        require_same_keys(first["model"], current)
        serialization.require_same_sizes(first["optimizer"], optimizer.param_groups)
        header = serialization.read_header(first["optimizer"])
        if not participant.succeeds(header["run"]["method"]):
            serialization.require_same_setting(header, {"constructor": participant.method})
        means = {
            key: torch.zeros_like(total)
            for key, total in _sums(first, keys, schema, manifest).items()
        }
        for index in (index for index, reader in readers.items() if reader == rank):
            part = first if index == min(readers) else files.read_part(folder, index, manifest)
            for key, total in _sums(part, keys, schema, manifest).items():
                means[key] += total * (processes / workers)
    for mean in means.values():
        if mean.numel():
            communicator.average(mean.view(1, -1))

    def spread(value: Tensor, like: Tensor) -> Tensor:
        stacked = _has_worker_axis(like, communicator.rank is None, communicator.size)
        return value.expand(communicator.size, *value.shape) if stacked else value

    def inner_entry(name: str, value: Any, mean: Tensor | None, param: Tensor) -> Any:
        if not isinstance(value, Tensor):
            return value
        one = _rows(value, manifest)[0]
        if not one.ndim and (name in _COUNTERS or param.ndim > (communicator.rank is None)):
            return one
        one = one if mean is None else mean.to(value.dtype)
        return (
            one.expand(communicator.size, *one.shape).clone() if communicator.rank is None else one
        )

    new_weights = dict(first["model"])
    for key, value in first["model"].items():
        if isinstance(value, Tensor):
            one = means[key] if key in means else _rows(value, manifest)[0]
            new_weights[key] = spread(one, current[key]).to(current[key].dtype)

    params, states, saved = participant.parameters, [], first["optimizer"]
    for index, ((key, *_), own) in enumerate(zip(keys, serialization.states(saved), strict=True)):
        param = current[key]
        state = schema({})
        for slot, value in schema(own).items():
            if slot.shape is Shape.NESTED:
                state.buffers[slot.key] = {
                    name: inner_entry(name, entry, means.get((index, f"inner {name}")), param)
                    for name, entry in value.items()
                }
            elif slot.shape is Shape.ROWS:
                state.buffers[slot.key] = value[:1].repeat(communicator.local_workers, 1)
            elif slot.carry is Carry.COPY:
                state.buffers[slot.key] = spread(_rows(value, manifest)[0], param)
            elif slot.carry is Carry.MEAN:
                mean = means[index, slot.key].to(working_dtype(param))
                state.buffers[slot.key] = spread(mean, param)
        if own and param.dtype != working_dtype(param):
            remainder = means[key] - means[key].to(param.dtype)
            state.remainder = spread(remainder.to(working_dtype(param)), param)
        states.append(state.buffers)

    values = [new_weights[key] for key, *_ in keys]
    shaped = [p if is_sharded(p) else value for p, value in zip(params, values, strict=True)]
    moved = serialization.transplant(saved, optimizer.state_dict(), shaped, values, states)
    part = first | {"model": new_weights, "optimizer": moved, "random": {}}
    return part, header["run"]["evaluating"]


def _first_part(
    folder: Path, manifest: files.Manifest, readers: dict[int, int], team: Team
) -> Part:
    """Return it on every rank. It is sent only if some rank's disk lacks it."""
    communicator, index = team.communicator, min(readers)
    is_reader = readers[index] == (communicator.rank or 0)
    with together(team):
        readable = is_reader or files.is_whole(folder, index, manifest)
        own = files.read_part(folder, index, manifest) if readable else {}
    needed = not all(communicator.gather(readable))
    with together(team):
        if needed and is_reader and not _wire.is_plain(own):
            raise ValueError(
                f"{files.part_of(folder, index)} holds more than plain data, so it cannot be sent "
                "to the ranks that lack it. Copy its folder to every machine."
            )
    sent = communicator.gather(own if needed and is_reader else {})
    return own or sent[readers[index]]


def _sums(
    part: Part, keys: list[list[str]], schema: type[State], manifest: files.Manifest
) -> dict[Key, Tensor]:
    """Sum the training weights, the buffers and the state over a part's workers."""
    values: dict[Key, Any] = dict(part["model"])
    for index, state in enumerate(map(schema, serialization.states(part["optimizer"]))):
        values |= dict.fromkeys(keys[index], delivery.exact_weights(values[keys[index][0]], state))
        for slot, value in state.items():
            if slot.shape is Shape.NESTED:
                values |= {(index, f"inner {name}"): entry for name, entry in value.items()}
            elif slot.carry is Carry.MEAN:
                values[index, slot.key] = value
    return {
        key: _rows(value, manifest).sum(0, dtype=torch.float64).contiguous()
        for key, value in values.items()
        if isinstance(value, Tensor) and value.is_floating_point() and not value.is_sparse
    }


def _rows(tensor: Tensor, manifest: files.Manifest) -> Tensor:
    stacked = _has_worker_axis(tensor, manifest.simulated, manifest.workers)
    return tensor if stacked else tensor.unsqueeze(0)


def _has_worker_axis(tensor: Tensor, simulated: bool, workers: int) -> bool:
    return simulated and tensor.shape[:1] == (workers,)
