"""All workers die, and the run resumes from whatever their disks still hold."""

import math
import re
import shutil
import signal
from pathlib import Path

import pytest
import torch
from torch import nn

import torchdprox as tdp
from tests.elastic.cluster import running, wait_until
from tests.elastic.threads import step, threaded
from torchdprox.checkpoint import files

PAGE = Path(__file__).parents[2] / "docs" / "elastic.md"


def the_pages_loop(worker, dies_at):
    code = re.search(r"```py\n(.*?)```", PAGE.read_text(), re.DOTALL)[1]
    code = code.replace("10.0.0.1:29520", worker.address).replace("% 1000", "% 10")
    code = code.replace('"checkpoints"', repr(str(worker.folder / worker.name)))
    rates = {}

    def loss(model, batch):
        optimizer = names["optimizer"]
        rates[optimizer.steps] = optimizer.param_groups[0]["lr"]
        if optimizer.steps == dies_at:
            signal.raise_signal(signal.SIGKILL)
        return model(batch).square().mean()

    names = {"tdp": tdp, "torch": torch, "model": nn.Linear(3, 1), "steps": 30, "loss": loss}
    names["batches"] = iter(torch.randn(100, 4, 3))
    exec(code, names)
    return rates


def test_the_documented_loop_resumes_from_one_survivors_disk(tmp_path):
    with running(tmp_path) as cluster:
        cluster.start("ab", the_pages_loop, 21)
        wait_until(lambda: not any(cluster.processes[name].is_alive() for name in "ab"))
        shutil.rmtree(tmp_path / "a")
        cluster.start("ab", the_pages_loop, None)
        expected = {t: 0.0005 * (1 + math.cos(math.pi * t / 30)) for t in range(20, 30)}
        for name in "ab":
            rates, warned = cluster.outcome(name)
            assert rates == pytest.approx(expected)
            assert any("which no rank can read" in text for text in warned)


def model_of(optimizer):
    return nn.ParameterList(optimizer.param_groups[0]["params"])


def saved_alone(path, *steps):
    x = nn.Parameter(torch.zeros(64))
    optimizer = tdp.DProx([x], 0.1)
    while optimizer.steps < steps[-1]:
        x.grad = torch.ones_like(x)
        optimizer.step()
        if optimizer.steps in steps:
            tdp.checkpoint.save(path, model_of(optimizer), optimizer)
    return x.detach()


def parameter():
    return nn.Parameter(torch.zeros(64))


@pytest.mark.filterwarnings("ignore")
def test_a_worker_whose_checkpoint_is_ahead_is_refused_and_keeps_it(tmp_path):
    saved_alone(tmp_path, 40, 50)
    with threaded() as run:
        first = run.join("a", parameter())
        run.step(first)
        joining = run.threads.submit(run.join, "b", parameter())
        wait_until(first.communicator._is_called, 30)
        stepping = run.threads.submit(step, first)
        late = joining.result(30)
        with pytest.raises(ValueError, match=r"of step 50, and the live .* only at step 1\b"):
            tdp.checkpoint.load(tmp_path, model_of(late), late, missing_ok=True)
        assert stepping.result(30) == ["a"]
    assert files.numbers(tmp_path) == [1, 2]
