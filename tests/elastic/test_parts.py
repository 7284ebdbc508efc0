"""Messages, verdicts, the board and the arguments, with no processes."""

import json
import random
import socket
from collections import Counter
from dataclasses import replace

import pytest
import torch

import torchdprox as tdp
from tests.training import same_data
from torchdprox import _wire as wire
from torchdprox.checkpoint.files import Manifest
from torchdprox.elastic.board import Board
from torchdprox.elastic.protocol import Status
from torchdprox.elastic.verdict import Note, decide
from torchdprox.topology import ring


def received(parts, limit=1000):
    return wire.receive(lambda tensor: tensor.copy_(parts.pop(0)), limit)


def test_values_arrive_as_they_were_sent():
    tensors = [torch.randn(2, 3).T.bfloat16(), torch.tensor(True), torch.empty(0, 2)]
    value = {0: tensors, (1, "a"): {2}, "b": [None, float("inf"), 2**70, OSError, Counter("aab")]}
    wire.send([value, Manifest(1, False, 2, [3])], (parts := []).append)
    copy, manifest = received(parts)
    assert same_data(copy, value)
    assert (type(copy["b"][-1]), manifest.steps) == (Counter, 2)
    assert same_data(wire.from_bytes(wire.to_bytes(value)), value)
    with pytest.raises(ValueError, match="cannot send a Linear"):
        wire.send(torch.nn.Linear(1, 1), parts.append)


@pytest.mark.parametrize(
    "outline",
    [
        [[["torch.float32", [10**6, 10**6]]], None],
        [[["torch.float32", [-1, 4]], ["torch.uint8", [1010]]], None],
        [[["load", [1]]], None],
        [[], ["record", ["collections", "Counter", ["list", []]]]],
        [[], ["tensor", 0]],
        "nonsense",
    ],
)
def test_a_bad_message_is_refused_before_it_takes_memory(outline):
    text = torch.tensor(list(json.dumps(outline).encode()), dtype=torch.uint8)
    with pytest.raises(wire.BadMessage):
        received([torch.tensor([len(text)]), text])
    with pytest.raises(wire.BadMessage, match="length"):
        received([torch.tensor([1 << 50])])


def note(name, kind="step", term=3, steps=10, settings=0, run="run", **others):
    return Note(name, name, name, settings, kind, run if term else "", term, steps, **others)


def names(notes):
    return "".join(note.name for note in notes)


FRESH = {"kind": "found", "term": 0, "steps": 0}


@pytest.mark.parametrize(
    ("notes", "members", "holders"),
    [
        ([note("a", **FRESH), note("b", term=2, steps=99), note("c")], "abc", "c"),
        ([note("a", **FRESH, settings=1), note("b", **FRESH), note("c", **FRESH)], "bc", "b"),
        ([note("a", run="other", term=9, steps=5), note("b")], "ab", "b"),
        ([note("a", **FRESH), note("b", "save", min_workers=2)], "b", "b"),
        ([note("a", **FRESH), note("b", "finalize")], "ab", "b"),
        ([note("a", "finalize", waited=True), note("b"), note("c")], "bc", "bc"),
        ([note("a", behind=True), note("b", **FRESH)], "", ""),
        ([note("a", **FRESH, behind=True)], "", ""),
        ([note("a", majority=3), note("b"), note("c", **FRESH)], "", ""),
        ([note("a", expected=2)], "", ""),
        ([note("a", **FRESH, unlinked="b"), note("b", unlinked="a"), note("c")], "bc", "bc"),
        ([note("a", unlinked="bc"), note("b", unlinked="a"), note("c", unlinked="a")], "bc", "bc"),
        ([note("a", unlinked="b"), note("b")], "ab", "ab"),
    ],
)
def test_the_verdict_does_not_depend_on_the_order(notes, members, holders):
    verdict = decide(notes)
    assert (names(verdict.members), names(verdict.holders)) == (members, holders)
    assert bool(verdict.obstacle) != bool(members)
    assert decide(random.Random(0).sample(notes, len(notes))) == verdict


def test_a_side_that_was_left_out_goes_on_only_once_the_other_is_known_to_be_dead():
    board, left_out = Board(0), Status("a", "a", 1, "run", term=1)
    board.hear(went_on := Status("b", "b", 1, "run", term=2))
    assert board.hear(left_out).ahead is not None
    board.hear(reconnected := replace(went_on, connection=2))
    board.part(went_on)
    assert board.hear(left_out).ahead is not None
    board.part(reconnected)
    assert (board.hear(left_out).ahead, board.hear(left_out).ended) == (None, False)
    board.hear(finished := replace(reconnected, finished=True))
    board.part(finished)
    assert board.hear(left_out).ended


def test_the_log_gives_the_step_that_a_run_resumes_from(caplog):
    caplog.set_level("INFO", "torchdprox.elastic")
    board, status = Board(0), Status("a", "a", 1, "run", term=1, peers={"a": ""})
    board.hear(status)
    board.hear(replace(status, steps=750))
    assert caplog.messages[1:] == [
        "start: 1 in the run (+a)",
        "step 750: resumed from a checkpoint",
    ]


def test_bad_set_ups_are_refused_by_name():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address, params = f"127.0.0.1:{unused.getsockname()[1]}", [torch.zeros(1).requires_grad_()]
        for arguments, options, message in [
            ((ring(4), address), {}, "without calling it"),
            ((lambda _: ring(4), address), {}, r"family\(2\) returned a topology for 4"),
            ((ring, "127.0.0.1"), {}, "HOST:PORT"),
            ((ring, address), {"min_workers": 0}, "min_workers"),
            ((ring, address), {"patience": -1}, "patience"),
            ((tdp.topology.random_matchings, address), {"compression": "int8"}, "never repeats"),
        ]:
            with pytest.raises(ValueError, match=message):
                tdp.ElasticGossip(*arguments, **options)
        gossip = tdp.ElasticGossip(ring, address, patience=0.1)
        with pytest.raises(ValueError, match="from_constants plans for a fixed set"):
            tdp.DProx.from_constants(params, 1, 1, communicator=gossip)
        with pytest.raises(ValueError, match="overlap=False"):
            tdp.DProx(params, 0.1, communicator=gossip, overlap=True)
        with pytest.raises(tdp.GossipError, match=f"torchdprox.elastic --bind {address}"):
            tdp.DProx(params, 0.1, communicator=gossip)
