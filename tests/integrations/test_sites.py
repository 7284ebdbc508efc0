"""`GossipTrainer` in an elastic run. Each site is a process with its own data and folder."""

import os
import shutil
import signal
from types import SimpleNamespace
from unittest import mock

import psutil
import pytest
import transformers as hf

import torchdprox as tdp
from tests.integrations.optimizers import KINDS, flat
from tests.integrations.sites import wait_for
from tests.integrations.test_transformers import DATA, llama, new_trainer

SHARDS = {"a": DATA[:18], "b": DATA[18:24], "c": DATA[24:]}  # So their epochs differ.


class Script(hf.TrainerCallback):
    """Notes each step's rate, and calls `events[step](gossip, control)` after it."""

    def __init__(self, events, dies_evaluating):
        self.events, self.dies_evaluating, self.rates = events, dies_evaluating, {}

    def on_train_begin(self, args, state, control, optimizer, **_):
        self.optimizer, self.first = optimizer.optimizer, state.global_step

    def on_optimizer_step(self, *_, **__):
        self.rates.setdefault(self.optimizer.steps, self.optimizer.param_groups[0]["lr"])

    def on_step_end(self, args, state, control, **_):
        assert state.global_step == self.optimizer.steps
        if event := self.events.pop(state.global_step, None):
            event(self.optimizer.communicator, control)

    def on_prediction_step(self, args, state, control, **_):
        if state.global_step == self.dies_evaluating:
            die()


def die(*_):
    signal.raise_signal(signal.SIGKILL)


def site_trainer(address, folder, name, script, kind="Streaming", network=None, **arguments):
    def wrap(inner):
        usual = {"initial_workers": 2, "timeout": 100, "heartbeat_timeout": 100, "patience": 140}
        if kind == "Streaming":
            usual["compression"] = "int2"
        options = usual | (network or {})
        return KINDS[kind](
            inner, tdp.ElasticGossip(tdp.topology.complete, address, name=name, **options)
        )

    usual = {"save_strategy": "steps", "save_steps": 4, "logging_steps": 2}
    options = {"wrap": wrap, "callbacks": [script]}
    model = llama(seed=ord(name))
    return new_trainer(
        model, folder / name, data=SHARDS[name], options=options, **usual | arguments
    )


def train(address, folder, name, events=None, dies_evaluating=None, resume=True, **arguments):
    script = Script(events or {}, dies_evaluating)
    trainer = site_trainer(address, folder, name, script, **arguments)
    trainer.eval_dataset = DATA[:4]
    last = trainer.train(resume_from_checkpoint=resume).global_step
    logs, weights = trainer.state.log_history, flat(trainer.model).tolist()
    return SimpleNamespace(
        first=script.first, last=last, rates=script.rates, logs=logs, weights=weights
    )


def logged(site, key):
    return {log["step"]: log[key] for log in site.logs if key in log}


def saved(folder):
    return sorted(int(path.name.partition("-")[2]) for path in folder.glob("checkpoint-*"))


def test_joiners_line_up_and_kills_hang_nobody(sites, folder):
    def awaits_a_newcomer(name):
        def event(gossip, _):
            gossip.min_workers = 2
            (folder / name).touch()

        return event

    def goes_on_alone(gossip, _):
        gossip.min_workers = 1

    def dies_saving(*_):
        mock.patch("os.fsync", die).start()

    folder.mkdir()
    run = train, sites.coordinate(), folder
    options = {"max_steps": 18, "eval_strategy": "steps", "eval_steps": 4, "save_total_limit": 3}
    events = {6: awaits_a_newcomer("6"), 7: goes_on_alone, 13: awaits_a_newcomer("13")}
    a = sites.start(*run, "a", events, **options)
    assert sites.start(*run, "b", dies_evaluating=4, **options).result() is None
    wait_for((folder / "6").exists)
    assert sites.start(*run, "c", {12: dies_saving}, resume=False, **options).result() is None
    wait_for((folder / "13").exists)
    again = sites.start(*run, "c", **options)
    ours, theirs = again.result(), a.result()

    assert "starts afresh" in a.warnings
    assert "Lost b" in a.warnings
    assert "Lost c" in a.warnings
    assert "brought forward" not in again.warnings
    assert "checkpoint.load" not in again.warnings
    assert (ours.first, ours.last, theirs.last) == (13, 18, 18)
    assert ours.weights == theirs.weights
    assert theirs.rates == pytest.approx({s: 0.02 * (19 - s) / 18 for s in range(1, 19)})
    assert ours.rates == {step: theirs.rates[step] for step in range(14, 19)}
    # Its own history comes from its last whole checkpoint.
    assert list(logged(ours, "loss")) == [8, 14, 16, 18]
    evaluated = logged(theirs, "eval_loss")  # At step 18 only in newer transformers.
    assert logged(ours, "eval_loss") == {s: evaluated[s] for s in (8, *evaluated.keys() & {18}, 16)}
    assert logged(ours, "loss")[14] == pytest.approx(logged(theirs, "loss")[14], rel=0.3)
    members = logged(theirs, "members")
    assert [members[step] for step in (2, 6, 10, 18)] == ["a, b", "a", "a, c", "a, c"]
    assert saved(folder / "a") == saved(folder / "c") == [12, 16, 18]


@pytest.mark.slow
def test_a_site_that_was_left_out_or_kept_waiting_lines_up(sites, folder):
    def freezes(*_):
        signal.raise_signal(signal.SIGSTOP)

    def wakes_the_other(gossip, _):
        gossip.min_workers = 2
        wait_for(lambda: psutil.Process(b.process.pid).status() == psutil.STATUS_STOPPED)
        os.kill(b.process.pid, signal.SIGCONT)

    def saves_alone(_, control):
        control.should_save = True

    run = train, sites.coordinate(), folder
    options = {"kind": "DProx", "max_steps": 14, "network": {"heartbeat_timeout": 2}}
    b = sites.start(*run, "b", {2: freezes}, **options)
    a = sites.start(*run, "a", {8: wakes_the_other, 10: saves_alone}, **options)
    ours, theirs = b.result(), a.result()
    assert "b was left out for a while" in b.warnings
    assert ours.last == theirs.last == 14
    assert ours.weights == theirs.weights
    assert all(ours.rates[step] == theirs.rates[step] for step in range(9, 15))
    assert logged(ours, "loss")[8] == pytest.approx(logged(theirs, "loss")[8], rel=0.3)
    assert saved(folder / "a") == [4, 8, 12, 14]
    assert saved(folder / "b") == [12, 14]


@pytest.mark.slow
def test_resumes_after_all_died(sites, folder):
    def both(folder, **options):
        run = train, sites.coordinate(), folder
        started = [sites.start(*run, name, max_steps=8, **options) for name in "ab"]
        return [site.result() for site in started], started[1].warnings

    (unbroken, _), _ = both(folder)
    for name in "ab":  # As if they had died before the last save was complete.
        next(folder.glob(f"{name}/checkpoint-8/ranks/*/manifest.json")).unlink()
        (folder / name / "checkpoint-8/trainer_state.json").write_text("{")
    lost = shutil.copytree(folder / "a", folder / "lost" / "a").parent

    (a, b), _ = both(folder)
    assert a.first == b.first == 4
    assert a.weights == b.weights == unbroken.weights
    assert logged(a, "loss") == logged(unbroken, "loss")

    (a, b), warned = both(lost)
    assert "from their average" in warned
    assert (a.first, b.first, a.last, b.last) == (4, 4, 8, 8)
    assert a.weights == b.weights
    assert a.rates == b.rates == {step: unbroken.rates[step] for step in range(5, 9)}


def test_stops_early_alone_and_refuses_misuse(sites, folder):
    def stops(_, control):
        control.should_training_stop = True

    def alone(**arguments):
        network = {"initial_workers": 1}
        return site_trainer(address, folder, "c", Script({}, None), network=network, **arguments)

    def misuse():
        plateau = {"lr_scheduler_type": "reduce_lr_on_plateau", "eval_strategy": "steps"}
        with pytest.raises(ValueError, match=r"max_steps.*save_strategy.*goes by steps"):
            (trainer := alone(max_steps=-1, save_strategy="epoch", **plateau)).train()
        with pytest.raises(ValueError, match="build a new GossipTrainer"):
            trainer.train()
        with pytest.raises(FileNotFoundError, match="To resume"):
            alone().train(str(folder / "elsewhere"))
        alone(max_steps=1, save_only_model=True).train()
        with pytest.raises(FileNotFoundError, match="unless save_only_model"):
            alone().train(True)
        fixed = new_trainer(llama(), folder / "fixed", options={"wrap": tdp.Streaming})
        with pytest.raises(ValueError, match="no whole checkpoint"):
            fixed.train(True)
        return True

    address = sites.coordinate()
    a = sites.start(train, address, folder, "a", {3: stops}, max_steps=6)
    b = sites.start(train, address, folder, "b", max_steps=6)
    assert (a.result().last, b.result().last) == (3, 6)
    assert "stops at step 3 of 6" in a.warnings
    assert sites.start(misuse).result()
