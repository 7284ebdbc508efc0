"""Whatever goes wrong in a join, it is the newcomer that gets the error."""

import threading
from unittest import mock

import pytest
import torch

from tests.elastic.cluster import wait_until
from tests.elastic.threads import step, threaded
from torchdprox.optim.participant import Participant

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


class Unreadable(torch.Tensor):
    def to_dense(self):
        raise NotImplementedError("no bytes")


def fail(*_, **__):
    raise MemoryError("no room")


def holding(value):
    return lambda _, saved: saved["param_groups"][0].update(own=value)


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        (fail, "a could not hand over.*MemoryError: no room"),
        (holding(object()), "a could not hand over.*cannot send a object"),
        (holding(torch.ones(2).as_subclass(Unreadable)), "a could not hand over.*no bytes"),
        (holding(torch.zeros(1).expand(1 << 25)), "failed 3 times.*the limit is"),
        (lambda _, saved: saved["state"].clear(), "changed after saving"),
    ],
    ids=["making", "objects", "sending", "size", "installing"],
)
def test_a_snapshot_that_fails_ends_only_the_newcomer(hook, message):
    with threaded() as run:
        a, b = run.pair()
        run.step(a, b)
        for optimizer in a, b:
            optimizer.register_state_dict_post_hook(hook)
        joining = run.threads.submit(run.join, "c")
        wait_until(lambda: a.communicator._is_called() and b.communicator._is_called(), 30)
        assert run.step(a, b) == [["a", "b"]] * 2
        with pytest.raises((ValueError, RuntimeError), match=message):
            joining.result(30)
        assert a.steps == b.steps == 2


def test_a_newcomer_that_hangs_while_installing_is_left_out():
    released = threading.Event()

    def hang(*_, **__):
        released.wait(60)
        fail()

    with threaded() as run, mock.patch.object(Participant, "restore", hang):
        a = run.join("a", timeout=0.5, patience=30)
        step(a)
        joining = run.threads.submit(run.join, "b", timeout=0.2)
        wait_until(a.communicator._is_called, 30)
        a.communicator.patience = 2
        assert step(a) == ["a"]
        released.set()
        assert isinstance(joining.exception(30), MemoryError)
