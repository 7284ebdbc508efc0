"""Mismatches, deaths and stalls end in an error that names the cause, and lose nothing."""

import copy
import os
import time

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

import torchdprox as tdp
from tests.ranks import run_ranks
from tests.training import BOTH, Job, dprox, same_data, streaming, wrapped
from torchdprox import topology


def mismatches(rank, world_size, make):
    def build(shapes=((2, 3), (2, 3)), dtype=torch.float32, names="ab", **options):
        gossip = tdp.DistributedGossip(
            options.pop("graph", topology.path(3)),
            compression=options.pop("compression", None),
            timeout=30,
        )
        params = [torch.zeros(shape, dtype=dtype, requires_grad=True) for shape in shapes]
        named = zip(names, params, strict=False)
        return make(named, options.pop("lr", 0.1), communicator=gossip, **options)

    for change, message in [
        (
            {"shapes": ((2, 3), (3, 2))},
            r"shape of parameter 1 .*\(2, 3\) on rank 0, \(3, 2\) on rank 2",
        ),
        ({"shapes": ((2, 3),)}, "number of parameters"),
        ({"dtype": torch.float64}, "dtype of parameter 0"),
        ({"names": "ba"}, "the order"),
        ({"graph": topology.star(3)}, "the topology"),
        ({"graph": topology.path(4)}, "rank 2 has 4 workers, but the world size"),
        ({"compression": "int8"}, "compression: None on rank 0, int8 on rank 2"),
        ({"delay": 0}, "delay") if make is streaming else ({"rounds": 2}, "rounds"),
        ({"correction": False}, "correction"),
        ({"prox": tdp.prox.L1(0.1)}, "prox of group 0"),
        ({"lr": 0.2}, "lr of group 0"),
        *[
            ({"every": 3}, "every: 2 on rank 0, 3 on rank 2"),
            ({"inner": torch.optim.RMSprop}, "RMSprop"),
        ]
        * (make is not dprox),
    ]:
        with pytest.raises(ValueError, match=message):
            build(**(change if rank == 2 else {}))
    build().step()
    gossip = tdp.DistributedGossip(topology.path(3), timeout=30)
    with pytest.raises(ValueError, match="exceeds L = 1 on worker 1"):
        tdp.DProx.from_constants([torch.zeros(2)], 1, 2 * (rank == 1), communicator=gossip)


@BOTH
def test_a_mismatch_raises_on_every_rank(make):
    run_ranks(mismatches, 3, make)


def failing(rank, world_size, fault, compression, options):
    if compression == "all-reduce":
        gossip = tdp.AllReduce(timeout=3)
    else:
        gossip = tdp.DistributedGossip(topology.ring(3), timeout=3, compression=compression)
    job = Job(gossip, **options).run(4)
    dist.barrier()
    if rank == 2:
        if fault == "stalls":
            time.sleep(60)
        time.sleep(0.5 if fault == "dies later" else 0)
        os._exit(1)
    time.sleep(0.5 if fault == "dies first" else 0)
    weights, state = job.weights(), job.optimizer.state_dict()
    with pytest.raises(tdp.GossipError, match="may lie further away") as caught:
        job.run(1)
    assert torch.equal(job.weights(), weights)
    assert same_data(job.optimizer.state_dict(), state)
    with pytest.raises(tdp.GossipError, match="after a failure"):
        job.optimizer.finalize()
    time.sleep(1)  # Leaving at once would give the other survivor someone else to blame.
    return str(caught.value)


@pytest.mark.parametrize(
    ("fault", "compression", "options"),
    [
        ("dies first", None, {}),
        ("dies later", "int8", {}),
        ("dies later", None, {"overlap": True}),
        ("stalls", None, {"rounds": 2}),
        ("stalls", "all-reduce", {}),
        ("dies later", "int4", {"make": wrapped, "every": 1, "outer_momentum": 0.5}),
        ("stalls", None, {"make": wrapped, "every": 1}),
    ],
)
@pytest.mark.slow(sample="first")
def test_a_lost_neighbour_is_named_and_nothing_changes(fault, compression, options):
    messages = run_ranks(failing, 3, fault, compression, options, timeout=40, may_die={2})[:2]
    expected = f"with rank 2 during gossip round {4 * options.get('rounds', 1)}"
    assert (any if fault == "stalls" else all)(expected in message for message in messages)


def cut_off_midway(rank, world_size, options):
    gossip = tdp.DistributedGossip(topology.ring(2), timeout=20, compression="int8")
    job = Job(gossip, **options).run(7)
    send, sent = gossip.send, []

    def send_two_of_three_buckets(*args):
        if len(sent) == 2:
            time.sleep(0.5)
            os._exit(1)
        sent.append(send(*args))
        return sent[-1]

    if rank == 1:
        gossip.send = send_two_of_three_buckets
    weights, state = job.weights(), job.optimizer.state_dict()
    with pytest.raises(tdp.GossipError, match="rank 1"):
        job.run(1)
    return torch.equal(job.weights(), weights) and same_data(job.optimizer.state_dict(), state)


@pytest.mark.parametrize("options", [{}, {"make": wrapped, "every": 8}])
def test_buckets_that_did_arrive_are_not_applied(options):
    assert run_ranks(cut_off_midway, 2, options, may_die={1})[0]


def out_of_step(rank, world_size, how, make):
    job = Job(tdp.DistributedGossip(topology.ring(2), timeout=3), make=make).run(3)
    other = Job(job.communicator, make=make).run(5)
    saved = copy.deepcopy(job.model.state_dict()), job.optimizer.state_dict()
    job.run(2)
    act = job.optimizer.step
    if rank == 1 and how == "older checkpoint":
        job.model.load_state_dict(saved[0])
        job.optimizer.load_state_dict(saved[1])
    elif rank == 1:
        act = other.run(0).optimizer.step if how == "other optimizer" else job.optimizer.finalize
    before = job.weights()
    with pytest.raises(tdp.GossipError) as caught:
        act()
    assert torch.equal(job.weights(), before)
    time.sleep(0.5)
    return str(caught.value)


@pytest.mark.parametrize(
    ("how", "message", "make"),
    [
        ("older checkpoint", "out of step", dprox),
        ("older checkpoint", "out of step", wrapped),
        ("other optimizer", "out of step", dprox),
        ("other optimizer", "out of step", wrapped),
        ("finalizes early", "equally many steps", dprox),
    ],
)
@pytest.mark.slow(sample=4)
def test_ranks_that_are_out_of_step_get_an_error(how, message, make):
    assert all(message in text for text in run_ranks(out_of_step, 2, how, make))


STREAMING = {"make": streaming, "every": 4, "delay": 2}


def uneven(rank, world_size, graph, options, steps, ahead, more, ending, path):
    # The time-outs outlast the test, and no rank exits before all have their errors.
    group = dist.new_group()
    if graph is None:
        gossip = tdp.AllReduce(group=group)
    else:
        gossip = tdp.DistributedGossip(graph(world_size), group=group)
    job = Job(gossip, **options).run(steps)
    endings = {
        "finalize": job.optimizer.finalize,
        "save": lambda: tdp.checkpoint.save(path, job.model, job.optimizer),
        "gather": lambda: gossip.gather(0),
    }
    with pytest.raises((tdp.GossipError, ValueError), match="equal_steps") as caught:
        (job.run(more * (rank in ahead)), endings[ending]())
    dist.barrier()
    return str(caught.value)


@pytest.mark.slow(sample=4)
@pytest.mark.parametrize(
    ("graph", "options", "steps", "ahead", "more", "ending"),
    [
        (None, STREAMING, 6, {1}, 1, "finalize"),
        (None, STREAMING, 6, {0, 1, 2}, 5, "save"),
        (None, STREAMING, 0, {2}, 1, "finalize"),
        (None, {}, 6, {3}, 1, "gather"),
        (topology.ring, STREAMING, 6, {2}, 1, "save"),
        (topology.path, STREAMING, 6, {1, 2, 3}, 5, "finalize"),
        (topology.one_peer_exponential, STREAMING, 6, {0, 1}, 2, "finalize"),
        (topology.path, {"overlap": True}, 6, {3}, 1, "finalize"),
        (topology.path, {"make": wrapped}, 6, {0}, 1, "save"),
        (topology.path, {"make": wrapped}, 6, {0}, 3, "finalize"),
    ],
)
def test_unequal_steps_are_named_on_every_rank(
    tmp_path, graph, options, steps, ahead, more, ending
):
    arguments = graph, options, steps, ahead, more, ending, tmp_path
    for message in run_ranks(uneven, 4, *arguments, timeout=40):
        assert f"unequal numbers of steps: after {steps}," in message or (
            f"steps taken: {steps + 1} on rank 0, {steps} on rank 1" in message
        )


def with_large_messages(rank, world_size):
    x = torch.zeros(4_000_000, requires_grad=True)
    x.grad = torch.ones_like(x)
    for slow in 1.5, 0, 0:  # Whether a link closes in mid-message is a matter of chance.
        gossip = tdp.DistributedGossip(topology.ring(4), group=dist.new_group())
        optimizer = dprox([x], communicator=gossip, compile=False)
        time.sleep(slow * (rank == 0))  # Probing a slow rank's links must not harm them.
        optimizer.step()
        with pytest.raises(tdp.GossipError, match="unequal numbers of steps: after 1,"):
            (rank and optimizer.step(), optimizer.finalize())
        dist.barrier()


@pytest.mark.slow
def test_a_partly_sent_message_does_not_hold_up_the_error():
    run_ranks(with_large_messages, 4, timeout=60)


def outlasting(rank, world_size, options):
    survivors = dist.new_group([1, 2, 3])
    job = Job(tdp.DistributedGossip(topology.path(4)), **options).run(6)
    job.communicator.background.finish()  # As the end of a program does.
    if rank:
        with pytest.raises(tdp.GossipError, match=r"rank 0 .* ended after fewer.*equal_steps"):
            job.run(1).optimizer.finalize()
        dist.barrier(survivors)


@pytest.mark.parametrize("options", [{}, STREAMING])
def test_a_rank_that_ends_early_is_named_beyond_its_neighbours(options):
    run_ranks(outlasting, 4, options, timeout=40)


def resuming(rank, world_size, folder, make):
    def fresh():
        return Job(tdp.DistributedGossip(topology.path(3), timeout=30), make=make)

    job = fresh().run(5)
    weights, state = copy.deepcopy(job.model.state_dict()), job.optimizer.state_dict()
    everyones = job.communicator.gather((weights, state))
    parts = {f"model{rank}": weights, "model": weights}
    parts["optimizer"] = get_optimizer_state_dict(job.model, job.optimizer)
    flat = StateDictOptions(flatten_optimizer_state_dict=True)
    parts["flat"] = get_optimizer_state_dict(job.model, job.optimizer, options=flat)
    dcp.save(parts, checkpoint_id=folder)
    job.steps = 0
    expected = job.run(5).weights()

    with pytest.raises(ValueError, match=f"state of rank {(rank + 1) % 3}, not of rank {rank}"):
        job.optimizer.load_state_dict(everyones[(rank + 1) % 3][1])

    # Weights that were loaded before the optimizer was built survive its broadcast.
    job = fresh()
    job.model.load_state_dict(weights)
    groups = [{"params": group["params"]} for group in job.optimizer.param_groups]
    job.optimizer = make(groups, 1.0, communicator=job.communicator)
    job.optimizer.load_state_dict(state)
    assert torch.equal(job.run(5).weights(), expected)

    def through_dcp(key, name="optimizer", options=None):
        job = fresh()
        parts = {key: job.model.state_dict()}
        parts[name] = get_optimizer_state_dict(job.model, job.optimizer, options=options)
        dcp.load(parts, checkpoint_id=folder)
        set_optimizer_state_dict(job.model, job.optimizer, parts[name], options=options)
        return job

    assert torch.equal(through_dcp(f"model{rank}").run(5).weights(), expected)
    assert torch.equal(through_dcp(f"model{rank}", "flat", flat).run(5).weights(), expected)
    mixed = through_dcp("model")
    is_wrong = not same_data(dict(mixed.model.state_dict()), dict(weights))
    assert any(mixed.communicator.gather(is_wrong))
    if is_wrong:
        with pytest.raises(RuntimeError, match="put the rank into the model's key"):
            mixed.optimizer.eval()


@BOTH
@pytest.mark.slow(sample="first")
def test_ranks_are_never_mixed_up_on_resuming(tmp_path, make):
    run_ranks(resuming, 3, str(tmp_path), make)


def misusing_overlap(rank, world_size):
    def accumulate(job):
        job.loss().backward()

    def clip(job):
        torch.nn.utils.clip_grad_norm_(job.model.parameters(), 1e-3)

    def reschedule(job):
        job.optimizer.param_groups[0]["lr"] = 0.2

    for misuse, message in [(accumulate, "accumulation"), (clip, "clipping"), (reschedule, "rate")]:
        gossip = tdp.DistributedGossip(topology.ring(2), group=dist.new_group(), timeout=30)
        job = Job(gossip, overlap=True).run(2)
        before = job.weights()
        job.backward()
        with pytest.raises(RuntimeError, match=message):
            (misuse(job), job.optimizer.step())
        assert torch.equal(job.weights(), before)
        dist.barrier()


def test_overlap_refuses_what_it_cannot_serve():
    run_ranks(misusing_overlap, 2)
