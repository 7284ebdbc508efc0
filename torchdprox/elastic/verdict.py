"""Who goes on, and from whose state. All of a quorum get the same notes, and so decide alike."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

# Operations in which a newcomer can take part, since it will come to the same one next.
_OPEN_TO_NEWCOMERS = ("found", "join", "step", "finalize")
_COLLECTIVE = ("admit", "finalize", "load", "save")


class Note(NamedTuple):
    """What a worker hands in with its request for a quorum."""

    name: str
    id: str
    ticket: str
    settings: int  # A digest of its set-up.
    kind: str  # Its operation: "found" in the constructor, and "join" if it will skip it.
    run: str = ""
    term: int = 0  # Zero while it holds no state of any run.
    steps: int = 0
    done: bool = False  # It has carried out the operation, but is not sure that all have.
    waited: bool = False  # Workers that were stepping have had a chance to come to the operation.
    min_workers: int = 1
    expected: int = 1  # How many workers the board heard from.
    behind: bool = False  # The board knew of a worker with newer state.
    majority: int = 0  # How many of its group must be here, if the rest may be running elsewhere.
    lanes: Sequence[str] = ()  # The tickets of its other processes.
    unlinked: Sequence[str] = ()  # The ids of workers to which it has repeatedly found no way.

    def ticket_in(self, lane: int) -> str:
        return (self.ticket, *self.lanes)[lane]


class Verdict(NamedTuple):
    """The next group, or the `obstacle` that leaves none."""

    obstacle: str = ""
    members: Sequence[Note] = ()  # In rank order.
    holders: Sequence[Note] = ()  # The members that keep their state. The others take one's.
    refused: Sequence[Note] = ()  # For their set-up.
    expelled: Sequence[Note] = ()  # For being in another operation than most.
    awaited: Sequence[Note] = ()  # Holders in a collective operation, which the others are to join.
    run: str = ""
    term: int = 0
    unlinked: Sequence[tuple[Note, Note]] = ()  # Who must leave, and whom it cannot be linked to.
    undecided: Sequence[Note] = ()  # Founders that are too few yet to vote on their set-up.

    @property
    def put_out(self) -> list[Note]:
        return [*self.refused, *self.expelled, *(note for note, _ in self.unlinked)]

    @property
    def steps(self) -> int:
        return max(note.steps for note in self.holders)

    @property
    def founding(self) -> bool:
        return all(note.kind == "found" for note in self.holders)

    @property
    def newcomers(self) -> list[Note]:
        return [note for note in self.members if note not in self.holders]

    def sources(self) -> dict[int, int]:
        """Return, for each rank that lacks state or steps, a rank that is at the front."""
        front = [
            rank
            for rank, note in enumerate(self.members)
            if note in self.holders and note.steps == self.steps
        ]
        needy = [rank for rank in range(len(self.members)) if rank not in front]
        return {rank: front[index % len(front)] for index, rank in enumerate(needy)}


def decide(quorum: Sequence[Note]) -> Verdict:
    notes = sorted(quorum)
    holders = _holders(notes)
    first = holders[0]
    if len(notes) < max(note.expected for note in notes):
        return Verdict("some workers have not come to regroup")
    if any(note.behind for note in (holders if first.term else notes)):
        return Verdict("the workers that hold the run's latest state are out of reach")
    if len(holders) < max(note.majority for note in holders):
        return Verdict("most of the group is out of reach, and may be running on elsewhere")

    needed = max(note.min_workers for note in holders)
    if not first.term and len(notes) < needed:
        return Verdict(_too_few(len(notes), needed), undecided=notes)

    refused = [note for note in notes if note not in holders and note.settings != first.settings]
    newcomers = [note for note in notes if note not in holders and note not in refused]
    awaited, expelled = _align(holders)
    holders = [note for note in holders if note not in expelled]
    unlinked = _unlinked(holders, newcomers)
    leaving = [note for note, _ in unlinked]
    if all(note in leaving for note in holders):
        return Verdict("the first worker cannot be linked to the others", unlinked=unlinked)
    holders, newcomers, awaited = (
        [note for note in some if note not in leaving] for some in (holders, newcomers, awaited)
    )
    verdict = Verdict(holders=holders, refused=refused, expelled=expelled, unlinked=unlinked)
    present, needed = len(holders) + len(newcomers), max(note.min_workers for note in holders)
    if present < needed:
        return verdict._replace(obstacle=_too_few(present, needed))
    if any(note.done or note.kind not in _OPEN_TO_NEWCOMERS for note in holders):
        newcomers = []
    members, run = sorted(holders + newcomers), first.run or first.ticket
    return verdict._replace(members=members, awaited=awaited, run=run, term=first.term + 1)


def _too_few(present: int, needed: int) -> str:
    return f"only {present} of the {needed} workers needed are here"


def _unlinked(holders: Sequence[Note], newcomers: Sequence[Note]) -> list[tuple[Note, Note]]:
    """Keep as many as can all be linked, and first those with state. Both ends must have failed."""
    trained = [note for note in holders if note.kind != "found" or note.steps]
    kept: list[Note] = []
    leaving = []
    for note in sorted([*holders, *newcomers], key=lambda n: (n not in trained, len(n.unlinked))):
        apart = (other for other in kept if other.id in note.unlinked and note.id in other.unlinked)
        if other := next(apart, None):
            leaving.append((note, other))
        else:
            kept.append(note)
    return leaving


def _holders(notes: Sequence[Note]) -> list[Note]:
    """Return the latest group of the longest run, or else one worker with the commonest set-up."""
    run = max(notes, key=lambda note: (note.term > 0, note.steps, note.run)).run
    if not run:
        votes = Counter(note.settings for note in notes)
        return [max(notes, key=lambda note: votes[note.settings])]
    term = max(note.term for note in notes if note.run == run)
    return [note for note in notes if (note.run, note.term) == (run, term)]


def _align(holders: Sequence[Note]) -> tuple[list[Note], list[Note]]:
    """Return who is awaited in a collective operation, and who must leave the run.

    Workers that still step get one chance to come. After that, the larger side has its way.
    """
    callers = [note for note in holders if note.kind in _COLLECTIVE and not note.done]
    if any(note.kind == "finalize" for note in callers):
        callers = [note for note in callers if note.kind != "save"]
    steppers = [note for note in holders if note.kind == "step"]
    if not steppers or not any(note.waited for note in callers):
        return callers, []
    if len(callers) > len(steppers):
        return callers, steppers
    return [], [note for note in callers if note.kind != "save"]  # A save can just be left out.
