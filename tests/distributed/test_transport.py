"""Transports: pickles, threads, and the backends and devices that a CPU can only stand in for."""

import importlib
import queue
import time
from collections import OrderedDict, defaultdict
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import torchdprox as tdp
from tests.ranks import run_ranks
from torchdprox import topology
from torchdprox.gossip.transports import Message, ProcessGroupTransport, Transport

FIXTURES = Path(__file__).parents[1] / "checkpoint" / "fixtures"


def on_a_macs_default_group(rank):
    group = dist.new_group(backend="mps:gloo")
    for gossip in tdp.DistributedGossip(topology.ring(2), group=group), tdp.AllReduce(group=group):
        assert gossip._transport.wire_device(torch.device("mps")).type == "cpu"
        assert tdp.gossip.consensus(torch.tensor([2.0 * rank]), gossip) == 1


def gathering_from_accelerators(rank):
    gossip = tdp.DistributedGossip(topology.ring(2), timeout=30)
    assert torch.stack(gossip.gather(torch.tensor(rank))).tolist() == [0, 1]
    with (
        mock.patch("torch.serialization.location_tag", return_value=f"cuda:{rank}"),
        mock.patch.object(torch.UntypedStorage, "to", autospec=True) as move,
    ):
        move.side_effect = lambda storage, device: storage
        gossip.gather(torch.ones(3))
    assert {call.kwargs["device"] for call in move.call_args_list} == {torch.device("cuda")}


def with_stamps_in_opposite_orders(rank):
    gossip = tdp.DistributedGossip(topology.ring(2), timeout=30)
    gossip.private_stamps, waits = True, []
    for gossip.stream in (rank, 1 - rank):
        waits.append(gossip.check_in(0, layout=gossip.stream))
    for wait in waits:
        wait()
    gossip.private_stamps, gossip.stream = False, rank
    with pytest.raises(tdp.GossipError, match="out of step"):
        gossip.check_in(0, layout=rank)()


def with_errors_of_its_own(rank):
    transport = ProcessGroupTransport(None, 30)
    with pytest.raises(RuntimeError, match="contiguous") as caught:
        transport.swap([(1 - rank, torch.zeros(2, 3).T)], [], "test", "a test")
    assert not isinstance(caught.value, tdp.GossipError)
    with pytest.raises(tdp.GossipError, match=r"after a failure.*contiguous"):
        transport.require_working()
    handle = mock.Mock(**{"wait.side_effect": torch.OutOfMemoryError("CUDA out of memory")})
    with pytest.raises(torch.OutOfMemoryError):
        ProcessGroupTransport(None, 30).wait(handle, torch.device("cpu"), [1 - rank], "a test")


def on_nccl(rank):
    group = dist.new_group()
    with (
        mock.patch("torch.cuda.is_available", return_value=True),
        mock.patch("torch.zeros", return_value=torch.zeros(1)),
        mock.patch.object(dist, "get_backend_config", return_value="cpu:gloo,cuda:nccl"),
        pytest.warns(UserWarning, match="3600 s will not be reached"),
    ):
        ProcessGroupTransport(group, 3600)
    transport, on_device = ProcessGroupTransport(group, 1), torch.zeros(1, device="meta")
    if not rank:  # Its peer never comes, and NCCL would wait for that without a limit.
        with pytest.raises(tdp.GossipError, match="lost contact with rank 1"):
            transport.post([Message(1, False, on_device, 0)], "a first contact")


def gathering_objects(rank):
    gossip = tdp.DistributedGossip(topology.ring(2), timeout=30)
    assert gossip.gather(Fraction(1, 3) if rank else None) == [None, Fraction(1, 3)]
    assert [type(value) for value in gossip.gather(OrderedDict(a=rank))] == [OrderedDict] * 2
    assert gossip.attempt(None, "step", lambda: gossip.gather(Fraction(rank))) == [0, 1]
    if rank:
        gossip.gather(Fraction(1, 3))
        return
    with mock.patch("torch.load") as load, pytest.raises(tdp.GossipError, match="sent a pickle"):
        tdp.DProx([torch.zeros(1, requires_grad=True)], 0.1, communicator=gossip)
    load.assert_not_called()


def on_other_threads(rank):
    gossip, reducer = tdp.DistributedGossip(topology.ring(2), timeout=30), tdp.AllReduce(timeout=30)
    message, inbox = torch.full((1, 3), rank + 1.0), torch.zeros(1, 3)
    pieces, transposed = torch.tensor([[[0.0], [1.0]]]) + 2 * rank, torch.zeros(1, 2, 1)
    with ThreadPoolExecutor(1) as thread:
        thread.submit(lambda: gossip.check_in(0, 7)()).result()
        thread.submit(gossip.send, message, [inbox], 0).result()()
        thread.submit(reducer.transpose(pieces, transposed, 0)).result()
    assert inbox.tolist() == [[2.0 - rank] * 3]
    assert transposed.flatten().tolist() == [rank, rank + 2]


def waiting_for_a_slow_peer(rank):
    gossip = tdp.DistributedGossip(topology.ring(2), timeout=30)
    start, before = time.monotonic(), gossip.waited[f"rank {1 - rank}"]
    if rank:  # Its pause begins only once rank 0 has started its clock.
        dist.recv(torch.zeros(1), 0)
        time.sleep(0.5)
    else:
        dist.send(torch.zeros(1), 1)
    gossip.check_in(0, 0)()
    assert list(gossip.waited) == [f"rank {1 - rank}"]
    assert rank or 0.1 < gossip.waited["rank 1"] - before < time.monotonic() - start


def with_pickles_of_earlier_releases(rank):
    for folder in "format-1", "format-2":
        saved = torch.load(FIXTURES / folder / f"pickled-rank{rank}.pt", weights_only=False)
        for name in "gossip", "all-reduce":
            optimizer = saved[name]["optimizer"]
            (x,) = optimizer.param_groups[0]["params"]
            for _ in range(3):
                x.grad = x.detach() - torch.arange(4.0) * (rank + 1)
                optimizer.step()
            optimizer.finalize()
            torch.testing.assert_close(x.detach(), saved[name]["continued"])


def all_cases(rank, world_size):
    on_a_macs_default_group(rank)
    gathering_from_accelerators(rank)
    with_stamps_in_opposite_orders(rank)
    gathering_objects(rank)
    on_other_threads(rank)
    waiting_for_a_slow_peer(rank)
    with_pickles_of_earlier_releases(rank)
    with_errors_of_its_own(rank)
    on_nccl(rank)
    dist.barrier()


def test_the_transport():
    run_ranks(all_cases, 2)


@pytest.mark.parametrize("old", ["gossip.transport", "elastic.wire", "elastic.waiter"])
def test_released_modules_still_import(old):
    names = {"Transport", "BadMessage", "Waiter"}
    assert names & set(vars(importlib.import_module(f"torchdprox.{old}")))


class Queues(Transport):
    """Ranks that are threads of one process."""

    def __init__(self, rank, size, queues):
        super().__init__(rank, size)
        self.queues = queues

    def post(self, messages, during):
        for peer, incoming, tensor, tag in messages:
            if not incoming:
                self.queues[self.rank, peer, tag].put(tensor.clone())

        def wait():
            for peer, incoming, tensor, tag in messages:
                if incoming:
                    tensor.copy_(self.queues[peer, self.rank, tag].get(timeout=30))

        return wait


def test_a_transport_of_ones_own_needs_only_post():
    queues, graph = defaultdict(queue.SimpleQueue), topology.ring(6)

    def mixed(rank):
        gossip = tdp.DistributedGossip(graph, group=Queues(rank, 6, queues))
        assert gossip.gather(rank) == list(range(6))
        return tdp.gossip.consensus(torch.tensor([float(rank)]), gossip, rounds=2)

    with ThreadPoolExecutor(6) as threads:
        values = torch.cat(list(threads.map(mixed, range(6))))
    expected = tdp.gossip.consensus(torch.arange(6.0), tdp.SimulatedGossip(graph), rounds=2)
    torch.testing.assert_close(values, expected)
