"""What saving and delivering add to the memory that training holds."""

import copy
import weakref

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdprox as tdp
from tests.training import BOTH, Job, same_data
from torchdprox import prox


class Allocations(TorchDispatchMode):
    """Counts the bytes of the tensors that are made inside it, for as long as they live."""

    now = peak = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        old = storages((args, kwargs))
        for address, storage in storages(result).items():
            if address not in old:
                self.change(storage.nbytes())
                weakref.finalize(storage, self.change, -storage.nbytes())
        return result

    def change(self, size):
        self.now += size
        self.peak = max(self.peak, self.now)


def storages(tree):
    found = (t.untyped_storage() if isinstance(t, torch.Tensor) else t for t in tree_leaves(tree))
    return {s.data_ptr(): s for s in found if isinstance(s, torch.UntypedStorage)}


@BOTH
@pytest.mark.parametrize(
    ("operator", "limit"), [(None, 1.3), (prox.L1(1e-3), 1.3), (prox.Sparsity(0.5, 4), 2)], ids=str
)
@pytest.mark.slow(sample=7)
def test_a_save_adds_next_to_nothing_and_delivering_about_one_model(
    make, operator, limit, tmp_path
):
    model = tdp.Replicas(nn.Sequential(*(nn.Linear(192, 192) for _ in range(12))), 2)
    optimizer = make(
        model.parameters(), 1e-3, prox=operator, communicator=tdp.SimulatedAllReduce(2)
    )
    optimizer.attach(model)
    size = sum(param.nbytes for param in model.parameters())
    for _ in range(4):
        for param in model.parameters():
            param.grad = torch.randn_like(param)
        optimizer.step()

    def added(*actions):
        with Allocations() as allocations:
            for action in actions:
                action()
        return allocations.peak / size

    def save():
        return (tdp.checkpoint.save(tmp_path, model, optimizer) / "rank0.pt").stat().st_size / size

    assert added(optimizer.state_dict) >= 1  # The count does see copies.
    assert added(save) < 0.1
    in_training = save()
    # Streaming keeps no work buffer that could hold the delivered weights of so small a model.
    lacking = isinstance(optimizer, tdp.Streaming)
    assert added(optimizer.finalize, save, optimizer.train) < limit + lacking
    # With a mask to choose, a second delivery ranks the weights while the first one is held.
    assert added(optimizer.eval, optimizer.finalize) < limit + lacking + 0.8 * (limit == 2)
    assert save() < in_training + 1.05

    optimizer.train()
    state = optimizer.state_dict()
    kept = copy.deepcopy(state)
    # The optimizer builds its state anew. Only an inner one's is copied beside that.
    with Allocations() as allocations:
        optimizer.load_state_dict(state)
        held, allocations.peak = allocations.now, allocations.now
        optimizer.load_state_dict(state)
    assert (allocations.peak - held) / size < 3
    optimizer.step()
    assert same_data(state, kept)


def test_a_finalize_that_fails_in_eval_mode_changes_nothing(monkeypatch):
    job = Job(tdp.SimulatedGossip(tdp.topology.ring(3))).run(3)
    job.optimizer.eval()
    job.model[0].bias.data[0, 0] = 7
    before, average, calls = (
        (job.weights(), job.optimizer.state_dict()),
        job.communicator.average,
        [],
    )

    def failing(message):
        calls.append(average(message))
        if len(calls) == 3:
            raise tdp.GossipError("A peer died.")

    monkeypatch.setattr(job.communicator, "average", failing)
    with pytest.raises(tdp.GossipError):
        job.optimizer.finalize()
    assert same_data((job.weights(), job.optimizer.state_dict()), before)
