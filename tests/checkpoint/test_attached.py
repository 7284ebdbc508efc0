"""Attached objects resume with their run, and a scheduler that does not is pointed out."""

import json
import warnings

import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler
from torch.optim.swa_utils import AveragedModel

from tests.checkpoint.test_resume import load, save
from tests.training import BOTH, Job, same_data, streaming

SCHEDULES = {
    "cosine": lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 12),
    "steps": lambda optimizer: lr_scheduler.MultiStepLR(optimizer, [9]),
    "numpy": lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda t: np.sin(0.1 + t / 5)),
    "warm-up": lambda optimizer: lr_scheduler.SequentialLR(
        optimizer,
        [lr_scheduler.LinearLR(optimizer), lr_scheduler.ExponentialLR(optimizer, 0.9)],
        [3],
    ),
}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def train(job, steps, scheduler, average=None, epoch=1):
    for _ in range(steps):
        if job.run(1).steps % epoch == 0:
            scheduler.step()
        if average is not None:
            average.update_parameters(job.model)
    return job


def attach(job, schedule):
    objects = SCHEDULES[schedule](job.optimizer), AveragedModel(job.model)
    job.optimizer.attach(job.model, *objects)
    return objects


@BOTH
@pytest.mark.parametrize("early", [True, False])
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.slow(sample=5)
def test_attached_objects_resume_bit_for_bit(make, early, schedule, tmp_path):
    unbroken, resumed = Job(make=make), Job(make=make)
    theirs = attach(unbroken, schedule)
    folder = save(train(unbroken, 6, *theirs), tmp_path)
    assert json.loads((folder / "manifest.json").read_text())["format_version"] == (
        4 if make is streaming else 3
    )
    own = early and attach(resumed, schedule)
    save(load(resumed, tmp_path), tmp_path)  # States that still wait are saved too.
    load(resumed, tmp_path)
    own = own or attach(resumed, schedule)
    assert own[0].last_epoch == 6
    assert torch.equal(train(resumed, 6, *own).weights(), train(unbroken, 6, *theirs).weights())
    assert same_data(own[1].state_dict(), theirs[1].state_dict())


def test_objects_that_are_absent_or_do_not_fit(tmp_path):
    job, other = Job(), Job()
    save(train(job, 2, *attach(job, "cosine")), tmp_path)
    with pytest.warns(RuntimeWarning, match="CosineAnnealingLR, AveragedModel was not brought"):
        load(Job(), tmp_path).run(1)
    other.optimizer.attach(AveragedModel(Job(width=3).model))
    with pytest.raises(ValueError, match="attached AveragedModel"):
        load(other, tmp_path)
    assert other.optimizer.steps == 0


@pytest.mark.parametrize(
    ("schedule", "epoch", "how", "warns"),
    [
        ("cosine", 1, "before", True),
        ("cosine", 1, "after", True),
        ("cosine", 1, "attached", True),
        ("steps", 1, "before", True),  # Its rate has not changed yet.
        ("warm-up", 1, "before", True),
        ("cosine", 2, "before", True),
        ("cosine", 1, "restored", False),
        ("warm-up", 2, "restored", False),
        ("cosine", 7, "before", False),  # These are still in their first epoch.
        ("warm-up", 7, "before", False),
        ("numpy", 8, "after", False),
    ],
)
def test_a_scheduler_that_begins_again_gets_one_warning(schedule, epoch, how, warns, tmp_path):
    first, job = Job(), Job()
    saved = SCHEDULES[schedule](first.optimizer)
    save(train(first, 6, saved, epoch=epoch), tmp_path)
    scheduler = None if how == "after" else SCHEDULES[schedule](job.optimizer)
    load(job, tmp_path)
    scheduler = scheduler or SCHEDULES[schedule](job.optimizer)
    if how == "restored":
        scheduler.load_state_dict(saved.state_dict())
    if how == "attached":
        job.optimizer.attach(scheduler)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(job, 5, scheduler, epoch=epoch)
    assert sum("resumed at step 6" in str(warning.message) for warning in caught) == warns
