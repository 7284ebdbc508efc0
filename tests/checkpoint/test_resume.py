"""A checkpoint continues a run bit for bit, and one that does not fit changes nothing."""

import json
import os
import shutil
import signal

import numpy as np
import pytest
import torch
from torch import nn

import torchdprox as tdp
from tests.optim.test_state import JOBS, gossip
from tests.ranks import run_ranks
from tests.training import Job, same_data
from torchdprox import checkpoint, topology


def save(job, path, **options):
    return checkpoint.save(path, job.model, job.optimizer, {"steps": job.steps}, **options)


def load(job, path, **options):
    job.steps = checkpoint.load(path, job.model, job.optimizer, **options)["steps"]
    return job


def on_ranks(size, **options):
    return Job(tdp.DistributedGossip(topology.one_peer_exponential(size), timeout=20, **options))


@pytest.mark.parametrize("mode", ["train", "eval"])
@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow(sample=5)
def test_resuming_is_bit_identical(name, mode, tmp_path):
    broken = JOBS[name]().run(23)
    getattr(broken.optimizer, mode)()
    save(broken, tmp_path)
    resumed = load(JOBS[name](), tmp_path)
    assert resumed.optimizer.training == (mode == "train")
    resumed.optimizer.train()
    assert torch.equal(resumed.run(22).weights(), JOBS[name]().run(45).weights())


def resume_on_ranks(rank, size, path, shared):
    path = path if shared else path / f"machine{rank}"
    broken = on_ranks(size, compression="int8")
    for _ in range(3):
        save(broken.run(3), path)
    expected = torch.rand(3)
    resumed = load(on_ranks(size, compression="int8"), path)
    assert torch.equal(torch.rand(3), expected)
    assert torch.equal(resumed.run(5).weights(), broken.run(5).weights())
    return sorted(folder.name for folder in path.iterdir())


@pytest.mark.parametrize("shared", [True, False])
def test_real_ranks_resume_from_a_shared_or_their_own_directory(shared, tmp_path):
    kept = run_ranks(resume_on_ranks, 3, tmp_path, shared)
    assert kept == [["checkpoint-000002", "checkpoint-000003"]] * 3


def die_while_saving(rank, size, path, syncs):
    job = on_ranks(size).run(2)
    save(job, path, keep=1)
    job.run(2)
    if rank == 1:
        countdown = iter(range(syncs, -1, -1))
        os.fsync = lambda _: next(countdown) or os.kill(os.getpid(), signal.SIGKILL)
    with pytest.raises(tdp.GossipError):
        save(job, path, keep=1)


def finish(rank, size, path):
    job = load(on_ranks(size), path)
    steps = job.steps
    assert torch.equal(job.run(6 - steps).weights(), on_ranks(size).run(6).weights())
    save(job, path, keep=1)
    return steps


@pytest.mark.parametrize("syncs", range(3))
def test_a_kill_during_saving_leaves_the_previous_checkpoint(syncs, tmp_path):
    run_ranks(die_while_saving, 2, tmp_path, syncs, may_die=[1])
    assert run_ranks(finish, 2, tmp_path) == [2, 2]
    assert [folder.name for folder in tmp_path.iterdir()] == ["checkpoint-000003"]


def spoil_one_part(rank, size, path):
    job = on_ranks(size).run(2)
    older, folder = save(job, path), save(job.run(2), path)
    part, before = folder / "rank1.pt", job.run(1).weights()
    spoilers = {
        "state of rank 0": lambda: shutil.copy(folder / "rank0.pt", part),
        "another checkpoint": lambda: shutil.copy(older / "rank1.pt", part),
        "is damaged": lambda: part.write_bytes(part.read_bytes()[:-9]),
        "rank1.pt is missing": part.unlink,
    }
    for message, spoil in spoilers.items():
        if rank == 1:
            spoil()
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            load(job, folder, missing_ok=True)
        assert torch.equal(job.weights(), before)
    assert load(job, older).steps == 2

    with pytest.raises(ValueError, match="weights_only"):
        checkpoint.save(path, job.model, job.optimizer, {"loss": np.float64(1) if rank else 1.0})
    assert sorted(path.glob("*/manifest.json")) == [f / "manifest.json" for f in (older, folder)]


def test_one_ranks_trouble_is_raised_on_all(tmp_path):
    run_ranks(spoil_one_part, 2, tmp_path)


def with_a_buffer(size):
    job = Job(gossip(topology.ring(5)))
    job.model.register_buffer("counts", torch.zeros(5, size))
    return job


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: Job(gossip(topology.path(5))), "another topology.*average=True"),
        (lambda: Job(gossip(topology.ring(5)), width=9), "shape .* for parameter 0"),
        (lambda: Job(gossip(topology.ring(4)), width=9), "shape .* for parameter 0"),
        (lambda: Job(gossip(topology.ring(5))), r"has \['counts'\] besides"),
        (lambda: with_a_buffer(3), r"shape \(5, 2\) for counts"),
    ],
)
def test_a_checkpoint_that_does_not_fit_changes_nothing(other, message, tmp_path):
    job = other().run(1)
    save(with_a_buffer(2) if "counts" in message else Job(gossip(topology.ring(5))), tmp_path)
    before = job.weights(), job.optimizer.state_dict()
    with pytest.raises(ValueError, match=message):
        load(job, tmp_path)
    assert same_data((job.weights(), job.optimizer.state_dict()), before)


def test_missing_and_newer_checkpoints(tmp_path):
    job = Job()
    assert checkpoint.load(tmp_path / "none", job.model, job.optimizer, missing_ok=True) is None
    with pytest.raises(FileNotFoundError, match="missing_ok"):
        load(job, tmp_path)
    manifest = checkpoint.save(tmp_path, job.model, job.optimizer) / "manifest.json"
    assert checkpoint.load(tmp_path, job.model, job.optimizer, missing_ok=True) == {}
    with pytest.raises(ValueError, match="is a file"):
        load(job, manifest, missing_ok=True)
    manifest.write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ValueError, match="Upgrade"):
        load(job, tmp_path)
    manifest.write_text("")
    with pytest.raises(ValueError, match="damaged"):
        load(job, tmp_path)


def test_pruning_spares_the_users_files(tmp_path):
    job = Job()
    notes = save(job, tmp_path) / "notes.txt"
    notes.touch()
    save(job, tmp_path, keep=1)
    assert list(notes.parent.iterdir()) == [notes]


def test_parameters_outside_the_model_are_refused(tmp_path):
    job = Job()
    with pytest.raises(ValueError, match="would be lost"):
        checkpoint.save(tmp_path, job.model[0], job.optimizer)


def test_a_compiled_and_a_plain_model_share_checkpoints(tmp_path):
    saved, job = Job().run(3), Job()
    checkpoint.save(tmp_path, nn.ModuleList([torch.compile(saved.model)]), saved.optimizer)
    checkpoint.load(tmp_path, nn.ModuleList([job.model]), job.optimizer)
    assert torch.equal(job.weights(), saved.weights())
