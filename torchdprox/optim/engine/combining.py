"""Gives all workers the same buffers, for `finalize()`.

Running statistics and moving averages of the weights are averaged. Of anything else that differs,
nothing is known: the mean of two codebooks, or of two tables of indices, is neither. So all such
buffers come from one worker, which keeps them consistent with each other, as DDP does.
"""

from __future__ import annotations

import warnings
from collections.abc import Container, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdprox._shards import WorkerRanks, describe, is_sharded, local
from torchdprox.gossip.communicator import Communicator, name_workers
from torchdprox.optim.engine.bucket import present
from torchdprox.optim.engine.buffers import Buffer, Kind, fingerprint, rows_of

Way = str | int  # "mean", "personal", or the worker whose values all take.
Choice = Way | Mapping[str, Way] | None

_NAMED_IN_WARNINGS = 12


class Own(NamedTuple):
    """A worker's own values, and the fingerprint of those that replaced them.

    That is None if no later change of the buffer can be an edit worth keeping.
    """

    values: Tensor
    replaced_by: int | None


class _Report(NamedTuple):
    """What one process tells the others of a buffer."""

    layout: str
    fingerprint: int
    uniform: bool  # Whether its simulated workers agree.
    spoilt: list[int]  # Its workers that hold NaN.
    way: Way | None  # As the user chose.


def require_valid(choice: Choice, buffers: Sequence[Buffer], workers: int) -> None:
    ways = choice.values() if isinstance(choice, Mapping) else [] if choice is None else [choice]
    for way in ways:
        if way not in ("mean", "personal") and not (type(way) is int and 0 <= way < workers):
            raise ValueError(
                f'buffers takes "mean", "personal" or a worker from 0 to {workers - 1}, or a dict '
                f"from names to these, but got {way!r}."
            )
    for pattern, way in choice.items() if isinstance(choice, Mapping) else ():
        barred = (Kind.AVERAGE,) if way == "personal" else (Kind.AVERAGE, Kind.FROZEN)
        names = [buffer.name for buffer in buffers if buffer.kind not in barred]
        if not isinstance(pattern, str) or not any(_matches(pattern, name) for name in names):
            raise ValueError(
                f"The key {pattern!r} of buffers matches no buffer. Give a buffer's or a module's "
                f"name, or a glob. The model has {_listed(names) or 'none'}."
            )


def trained_apart(
    buffers: Mapping[str, Buffer], communicator: Communicator, worker_ranks: WorkerRanks
) -> set[str]:
    """Return the buffers of layers that each worker trains for itself. All ranks call this.

    A layer whose parameters are equal on all workers is none of those, whoever holds them.
    """
    marks = {p: fingerprint(p) for p in {p for buffer in buffers.values() for p in buffer.foreign}}
    uneven = {param for param in marks if not _is_uniform(rows_of(param, communicator))}
    apart = {key for key, buffer in buffers.items() if not uneven.isdisjoint(buffer.foreign)}
    own = {key: [marks[p] for p in b.foreign] for key, b in buffers.items() if b.foreign}
    for first, *others in _lanes(own, communicator, worker_ranks):
        for told in others:
            apart |= {key for key in first | told if first.get(key) != told.get(key)}
    return apart


class Combination:
    """One combining of the buffers. All ranks of all workers build it and call it together."""

    def __init__(
        self,
        buffers: Mapping[str, Buffer],
        choice: Choice,
        personal: Container[str],
        communicator: Communicator,
        worker_ranks: WorkerRanks,
        absent: Sequence[int],
    ) -> None:
        self._buffers, self._choice = buffers, choice
        self._communicator, self._worker_ranks = communicator, worker_ranks
        own = {key: tuple(self._report(buffer)) for key, buffer in buffers.items()}
        self._lanes = [
            [{key: _Report(*report) for key, report in told.items()} for told in lane]
            for lane in _lanes(own, communicator, worker_ranks)
        ]
        self._spoilt: list[Tensor] = []
        self._guessed: list[str] = []
        self._unlike: list[str] = []
        self._frozen: list[str] = []  # The names of the frozen parameters that differ.
        self._ways = self._choose(personal, absent)

    def apply(self, own: dict[str, Own], *, recovering: bool) -> None:
        """Combine them, and put the values that this replaces into `own`."""
        for key, way in self._ways.items():
            buffer = self._buffers[key]
            rows = rows_of(buffer.tensor, self._communicator)
            if isinstance(way, int):
                shared = self._of_worker(way, rows, is_sharded(buffer.tensor))
            else:
                shared = self._mean(buffer, rows, recovering)
            before = local(buffer.tensor).detach().clone()
            buffer.write(shared.expand(rows.shape).reshape(before.shape))
            own[key] = Own(before, fingerprint(buffer.tensor) if buffer.persistent else None)

    def compare_frozen(self, params: Iterable[tuple[str, str, Tensor]]) -> None:
        """Note the frozen parameters that differ, given their keys and names. Checksums travel."""
        communicator, own = self._communicator, []
        for key, name, param in params:
            if self._choice != "personal" and self._chosen(name) != "personal":
                rows: Iterable[Tensor] = [param]
                if communicator.rank is None and param.shape[:1] == (communicator.local_workers,):
                    rows = present(param, communicator)
                shard = describe(param) if is_sharded(param) else ""
                own.append(((key, shard), name, set(map(fingerprint, rows))))
        seen: dict[tuple[str, str], tuple[str, set[int]]] = {}
        for told in self._worker_ranks.gather(communicator.gather(own)):
            for place, name, marks in told:
                seen.setdefault(place, (name, set()))[1].update(marks)
        self._frozen = list({name: None for name, marks in seen.values() if len(marks) > 1})

    def warn(self) -> None:
        problems = []
        if self._spoilt and (flags := torch.stack(self._spoilt).any(0)).any():
            problems.append(
                f"The running statistics of {name_workers(flags.tolist(), self._communicator.rank)}"
                " were NaN or infinite, and were left out of the average. Check its data."
            )
        if self._guessed:
            name, worker = self._buffers[self._guessed[0]].name, self._ways[self._guessed[0]]
            problems.append(
                f"The workers differ in the buffers {self._names(self._guessed)}, and no way of "
                f"combining them is known to be right. All now have those of worker {worker}, "
                f'which fit its data only. Choose with finalize(buffers={{"{name}": way}}), where '
                'way is "mean", the number of a worker, or "personal".'
            )
        if self._unlike:
            problems.append(
                f"The buffers {self._names(self._unlike)} stay different on each worker, since "
                "their layer holds one that is sparse, is missing on some, or differs in shape or "
                "dtype. If that is harmless, as for a cache, say so with "
                'finalize(buffers={name: "personal"}).'
            )
        if self._frozen:
            problems.append(
                f"The workers differ in the frozen parameters {_listed(self._frozen)}, which "
                "finalize() leaves as they are, so their models differ. Load the same weights on "
                "every worker, and merge adapters only after finalize(). If they are meant to "
                'differ, say so with finalize(buffers={name: "personal"}), for the name of a '
                "model's parameter or module, or a glob."
            )
        for problem in problems:
            warnings.warn(problem, RuntimeWarning, stacklevel=2)

    def _report(self, buffer: Buffer) -> _Report:
        values, first = local(buffer.tensor), self._communicator.rank or 0
        mark, spoilt = fingerprint(values), []
        layout, uniform = f"{tuple(values.shape)} {values.dtype}", True
        if values.layout is not torch.strided or values.is_quantized:
            layout += f" {mark}"  # It cannot be written in place.
        else:
            rows = rows_of(buffer.tensor, self._communicator)
            uniform = _is_uniform(rows)
            spoilt = (first + rows.isnan().reshape(len(rows), -1).any(1).nonzero()[:, 0]).tolist()
        way = None if buffer.kind is Kind.AVERAGE else self._chosen(buffer.name)
        return _Report(layout, mark, uniform, spoilt, way)

    def _chosen(self, name: str) -> Way | None:
        ways = self._choice.items() if isinstance(self._choice, Mapping) else ()
        return next((way for key, way in ways if _matches(key, name)), None)

    def _choose(self, personal: Container[str], absent: Sequence[int]) -> dict[str, Way]:
        """Return the way for each buffer that is to change. Every rank comes to the same."""
        everyone = [told for lane in self._lanes for told in lane]
        reports: dict[str, list[_Report]] = {}
        for told in everyone:
            for key, report in told.items():
                reports.setdefault(key, []).append(report)
        unlike = {key for key, found in reports.items() if len(found) < len(everyone)}
        unlike |= {key for key in reports.keys() - unlike if self._varies(key, "layout")}
        differing = [
            key
            for key, found in reports.items()
            if key in unlike
            or self._varies(key, "fingerprint")
            or not all(report.uniform for report in found)
        ]
        # A layer's other buffers may say how to read the one that stays.
        unlike_layers = {_layer_of(key) for key in unlike}
        default = None if isinstance(self._choice, Mapping) else self._choice
        ways: dict[str, Any] = {}
        for key in differing:
            way = reports[key][0].way
            is_known = key not in unlike and self._buffers[key].kind is not Kind.UNKNOWN
            is_stuck = key in unlike or (
                way is None and not is_known and _layer_of(key) in unlike_layers
            )
            if way is None:
                way = "personal" if key in personal else "mean" if is_known else default
            if way == "personal":
                continue
            if is_stuck:
                self._unlike += [key] if key in self._buffers else []
            else:
                ways[key] = way
        self._guessed = [key for key, way in ways.items() if way is None]
        unfit = {*absent, *(w for key in self._guessed for r in reports[key] for w in r.spoilt)}
        communicator = self._communicator
        # In the simulator, a worker that has left keeps its row.
        workers = communicator.members if communicator.rank is None else range(communicator.size)
        source = next((worker for worker in workers if worker not in unfit), workers[0])
        return ways | dict.fromkeys(self._guessed, source)

    def _varies(self, key: str, field: str) -> bool:
        """A shard is compared with the same shard of the other workers, and all else with all."""
        lanes = [{getattr(told[key], field) for told in lane} for lane in self._lanes]
        if is_sharded(self._buffers[key].tensor):
            return any(len(lane) > 1 for lane in lanes)
        return len(set().union(*lanes)) > 1

    def _of_worker(self, worker: int, rows: Tensor, sharded: bool) -> Tensor:
        if (rank := self._communicator.rank) is None:
            return rows[worker].clone()
        offered: Any = rows[0].cpu() if rank == worker else None
        values = self._communicator.gather(offered)[worker]
        return values if sharded else self._worker_ranks.gather([values])[0]

    def _mean(self, buffer: Buffer, rows: Tensor, recovering: bool) -> Tensor:
        real = torch.view_as_real(rows) if rows.is_complex() else rows
        values = real.reshape(len(rows), -1).cpu().double()  # Not every device has float64.
        weight = values.new_ones(len(rows), 1)
        if buffer.kind is Kind.STATISTIC:
            sound = values.isfinite().all(1)
            self._spoilt.append(~sound)
            # A worker that had to start afresh counts only if all did.
            weight = sound.to(values).unsqueeze(1) * (1e-9 if recovering else 1.0)
            values = values.nan_to_num(0, 0, 0) * weight
        message = torch.cat([values, weight], dim=1)
        self._communicator.average(message)
        if not is_sharded(buffer.tensor):
            self._worker_ranks.total(message)
        mean = (message[0, :-1] / message[0, -1]).view(real.shape[1:])
        if rows.is_complex():
            return torch.view_as_complex(mean)
        return mean if rows.is_floating_point() else mean.round()

    def _names(self, keys: Iterable[str]) -> str:
        return _listed([self._buffers[key].name for key in keys])


def _lanes(value: Any, communicator: Communicator, worker_ranks: WorkerRanks) -> list[list[Any]]:
    """Return a list for each rank of a worker, with the values of all that it gossips with."""
    return worker_ranks.gather([communicator.gather(value)])


def _is_uniform(rows: Tensor) -> bool:
    return len(rows) == 1 or fingerprint(rows[1:]) == fingerprint(rows[:-1])


def _layer_of(key: str) -> str:
    return key[: max(key.rfind("/"), key.rfind("."))]


def _matches(pattern: str, name: str) -> bool:
    """The prefixes that torch.compile, DDP and `AveragedModel` add may be given or not."""
    pattern, name = (s.replace("_orig_mod.", "").removeprefix("module.") for s in (pattern, name))
    return pattern == name or fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")


def _listed(names: Sequence[str]) -> str:
    rest = len(names) - _NAMED_IN_WARNINGS
    return ", ".join(names[:_NAMED_IN_WARNINGS]) + (f" and {rest} more" if rest > 0 else "")
