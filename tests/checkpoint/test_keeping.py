"""No save deletes a later checkpoint or the last that loads, and `load` says which it took."""

import random
import shutil

import pytest
import torch

from tests.checkpoint.test_resume import load, on_ranks, save
from tests.ranks import run_ranks
from tests.training import BOTH, Job
from torchdprox.checkpoint import files


def steps_in(path):
    return [files.read_manifest(folder).steps for folder in sorted(path.iterdir())]


def damage(path):
    path.write_bytes(path.read_bytes()[:-9])


@BOTH
@pytest.mark.parametrize("keep", [1, 2])
def test_a_run_that_starts_again_spares_later_steps(make, keep, tmp_path):
    later = save(Job(make=make).run(6), tmp_path)
    again = Job(make=make)
    for _ in range(4):
        save(again.run(1), tmp_path, keep=keep)
    assert steps_in(tmp_path) == [6, *[3, 4][-keep:]]
    with pytest.warns(UserWarning, match=f"step 4, which was saved last.*{later.name}.*step 6"):
        assert load(Job(make=make), tmp_path).steps == 4
    save(again.run(2), tmp_path, keep=keep)
    assert steps_in(tmp_path) == [4, 6][-keep:]


@pytest.mark.parametrize("name", ["rank0.pt", "manifest.json"])
def test_a_damaged_checkpoint_is_passed_over_and_does_not_count(name, tmp_path):
    job = Job()
    good, bad = save(job.run(1), tmp_path), save(job.run(1), tmp_path)
    damage(bad / name)
    with pytest.warns(UserWarning, match=f"{good.name}, at step 1.*{name} is damaged"):
        assert load(job, tmp_path).steps == 1
    save(job.run(2), tmp_path)
    assert load(Job(), good).steps == 1


def test_random_histories(tmp_path):
    rng, job, whole = random.Random(0), Job(width=2), {}
    for _ in range(40):
        if rng.random() < 0.3:
            job = load(job, rng.choice(list(whole))) if whole else Job(width=2)
        keep = rng.randint(1, 3)
        folder = save(job.run(rng.randint(0, 2)), tmp_path, keep=keep)
        whole[folder] = job.steps
        later = [path for path, steps in whole.items() if steps > job.steps]
        earlier = [path for path in whole if path not in later]
        whole = {path: steps for path, steps in whole.items() if path.exists()}
        assert set(whole) == {*later, *earlier[-keep:]}
        if rng.random() < 0.3:
            damage(folder / "rank0.pt")
            del whole[folder]


def lose_a_disk(rank, size, path):
    own, job = path / f"machine{rank}", on_ranks(size)
    save(job.run(2), own)
    newest = save(job.run(2), own)
    if rank == 0:
        (newest / "rank0.pt").unlink()
    with pytest.warns(UserWarning, match="at step 2.*rank0.pt is missing"):
        load(job, own)
    save(job.run(4), own)
    assert steps_in(own) == [2, 4, 6]

    if rank == 0:
        shutil.rmtree(own)
    with pytest.raises(FileNotFoundError, match="average=True"):
        load(on_ranks(size), own, missing_ok=True)
    with pytest.warns(UserWarning, match="without rank0.pt"):
        resumed = load(on_ranks(size), own, average=True)
    survivors = torch.cat(job.communicator.gather(job.weights())[1:])
    torch.testing.assert_close(resumed.weights()[0], survivors.mean(0))
    assert resumed.run(1).optimizer.steps == 7


def test_ranks_with_their_own_disks_lose_a_part_and_then_a_disk(tmp_path):
    run_ranks(lose_a_disk, 3, tmp_path)
