"""The optimizer is told of the model, or finds it early, or says that it could not."""

import gc

import pytest
import torch
from torch import nn

import torchdprox as tdp
from tests.training import BOTH, Job, dprox
from torchdprox.optim.participant import Participant


def workers_with_statistics():
    workers = tdp.Replicas(nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3)), 2)
    workers[1].running_mean.copy_(torch.tensor([[1.0], [3.0]]))
    return workers


def pair():
    return tdp.SimulatedGossip(tdp.topology.ring(2))


@pytest.mark.filterwarnings("error")
@BOTH
@pytest.mark.parametrize("frozen", ["before, but attached", "after"])
def test_frozen_objects_hide_no_model(make, frozen):
    workers, batch = workers_with_statistics(), torch.randn(2, 9, 2)
    if frozen == "after":
        optimizer = make(workers.parameters(), communicator=pair())
        gc.freeze()
    else:
        gc.freeze()
        optimizer = make(workers.parameters(), communicator=pair())
        optimizer.attach(workers)
    optimizer.finalize(loader=[batch])
    expected = workers.worker(0)[0](batch).mean((0, 1)).expand(2, 3)
    torch.testing.assert_close(workers[1].running_mean, expected)


def test_a_model_that_cannot_be_found_is_not_passed_over_in_silence():
    workers = workers_with_statistics()
    gc.freeze()
    optimizer = dprox(workers.parameters(), communicator=pair())
    with pytest.raises(ValueError, match="Pass the model together with the loader"):
        optimizer.finalize(loader=[torch.randn(2, 9, 2)])
    with pytest.warns(RuntimeWarning, match=r"optimizer.attach\(model\)"):
        optimizer.finalize()


def test_a_loader_serves_a_model_that_the_optimizer_trains_in_part():
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2), nn.BatchNorm1d(2))
    batch = torch.randn(9, 2)
    dprox(model[1].parameters()).eval(loader=[batch])
    torch.testing.assert_close(model[2].running_mean, model[1](model[0](batch)).mean(0))


def started(steps=0):
    job = Job()
    scheduler = torch.optim.lr_scheduler.ExponentialLR(job.optimizer, 0.5)
    average = torch.optim.swa_utils.AveragedModel(job.model)
    for _ in range(steps):
        average.update_parameters(job.run(1).model)
        scheduler.step()
    return job, scheduler, average


@pytest.mark.filterwarnings("error")
def test_a_newcomer_gets_the_state_of_attached_objects():
    (peer, *theirs), (newcomer, scheduler, average) = started(3), started()
    gc.freeze()
    peer.optimizer.attach(peer.model, *theirs)
    Participant(newcomer.optimizer).restore(Participant(peer.optimizer).snapshot(), late=True)
    newcomer.optimizer.attach(average, newcomer.model, scheduler)
    newcomer.run(1)
    assert (scheduler.last_epoch, average.n_averaged) == (3, 3)
    assert torch.equal(average.module[0].weight, theirs[1].module[0].weight)


def test_a_newcomer_whose_scheduler_is_hidden_is_warned():
    (peer, *_theirs), (newcomer, *_own) = started(3), started()
    gc.freeze()
    Participant(newcomer.optimizer).restore(Participant(peer.optimizer).snapshot(), late=True)
    with pytest.warns(RuntimeWarning, match="scheduler was not brought forward"):
        newcomer.run(1)


@pytest.mark.parametrize("wrong", [nn.Linear, [nn.Linear(1, 1)], 3], ids=["class", "list", "int"])
def test_what_has_no_state_is_refused(wrong):
    with pytest.raises(ValueError, match="state_dict"):
        Job().optimizer.attach(wrong)
