"""Lightning's Trainer. Both ranks run each test."""

import copy
import csv
import functools
import random
import signal
import time
import warnings
from concurrent.futures import Future
from unittest import mock

import lightning
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch import callbacks
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import nn
from torch.utils.data import DataLoader

import torchdprox as tdp
from tests.integrations.optimizers import (
    EACH_KIND,
    KINDS,
    MAKERS,
    each_kind_with,
    flat,
    gossip,
    maker,
    on_both_ranks,
)
from tests.training import Job, groups, network, same_data
from torchdprox.elastic.coordinator import Coordinator
from torchdprox.gossip.transports.base import in_background
from torchdprox.integrations.lightning import GossipStrategy

EPOCH = 4


class Module(lightning.LightningModule):
    def __init__(self, kind="DProx", make=None, dtype=torch.float64, during=None):
        super().__init__()
        self.job = Job(gossip(), dtype=dtype)
        self.model = self.job.model = network(dtype)
        self.make, self.during, self.validated = make or maker(kind), during or {}, []

    def configure_optimizers(self):
        return self.make(groups(self.model), gossip())

    def training_step(self, batch):
        self.job.steps = self.global_step
        loss = self.job.loss()
        return self.during.get(self.global_step, lambda *_: None)(self, loss) or loss

    def validation_step(self, batch):
        self.validated.append(flat(self))
        self.log("score", self.global_step + self.global_rank / 2, batch_size=1)


def new_trainer(epochs, *used, **options):
    ranks = {"strategy": GossipStrategy(), "devices": 2, "logger": False}
    return lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        callbacks=list(used),
        enable_checkpointing=any(isinstance(c, callbacks.Checkpoint) for c in used),
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        **ranks | options,
    )


def fit(module, epochs, *used, ckpt_path=None, data=(0,) * EPOCH, **options):
    trainer = new_trainer(epochs, *used, **options)
    # With a generator of its own, a loader leaves the global random state alone.
    train, validation = (DataLoader(d, None, generator=torch.Generator()) for d in (data, [0]))
    trainer.fit(module, train, validation, ckpt_path=ckpt_path)
    return trainer


@functools.cache
def plain_loop(kind):
    """Return the delivered weights after each step, and the final ones."""
    job, delivered = Job(gossip(), make=maker(kind)), [None]
    for _ in range(3 * EPOCH):
        with job.run(1).optimizer.evaluating():
            delivered.append(flat(job.model))
    job.optimizer.finalize()
    return delivered, flat(job.model)


def like_rank_0(rank, kind):
    """Whether this rank delivers the same weights. Under `Streaming`, all deliver the anchor."""
    return rank == 0 or kind.startswith("Streaming")


def weights_in(path):
    return torch.cat([value.flatten() for value in torch.load(path)["state_dict"].values()])


@each_kind_with("after_the_epoch", MAKERS)
@pytest.mark.slow
def test_follows_a_plain_loop_and_resumes(rank, folder, kind, after_the_epoch):
    delivered, final = plain_loop(kind)
    module = Module(kind)
    saver = callbacks.ModelCheckpoint(
        folder, "{score:.1f}", save_last="link", save_on_train_epoch_end=after_the_epoch
    )
    trainer = fit(module, 2, saver)
    assert same_data(module.validated[1:], [delivered[4], delivered[8]])
    finalized = flat(module)
    trainer.validate(module, [0], verbose=False)
    assert torch.equal(flat(module), finalized)
    dist.barrier()
    names = ["last.ckpt", "score=8.0.ckpt", "score=8.0.ckpt.ranks"]
    assert sorted(path.name for path in folder.iterdir()) == names
    assert torch.equal(weights_in(folder / "last.ckpt"), delivered[8]) == like_rank_0(rank, kind)

    for epochs, expected in (3, final), (2, finalized):
        fit(resumed := Module(kind), epochs, ckpt_path=folder / "last.ckpt")
        assert torch.equal(flat(resumed), expected)


def test_refuses_misuse(rank, folder):
    with pytest.raises(ValueError, match=r"one Streaming, DProx or Decentralized, not \['SGD'\]"):
        fit(Module(make=lambda params, _: torch.optim.SGD(params)), 1)
    with pytest.raises(ValueError, match="would train apart"):
        fit(Module(make=lambda params, _: tdp.DProx(params, 0.1)), 1)
    fit(Module(), 1, callbacks.ModelCheckpoint(folder, "a"))
    if rank == 0:
        (folder / "a.ckpt.ranks").rename(folder / "elsewhere")
    with pytest.raises(FileNotFoundError, match="Move the two together"):
        fit(Module(), 2, ckpt_path=folder / "a.ckpt")


def test_refuses_an_elastic_run(rank):
    def make(params, _):
        elastic = tdp.ElasticGossip(tdp.topology.ring, coordinator.address)
        return tdp.DProx(params, 0.1, communicator=elastic)

    with Coordinator("127.0.0.1:0", start_window=0) as coordinator:
        in_background(coordinator.serve_forever)
        with pytest.raises(ValueError, match="does not support elastic runs"):
            fit(Module(make=make), 1)


def test_logs_the_status(rank, folder):
    module, logger = Module("Streaming"), CSVLogger(folder, name=None, version=0)
    if rank == 0:  # As TensorBoard's writer, it takes text.
        logger.experiment.add_text = add_text = mock.Mock()
    (optimizer,) = fit(module, 2, logger=logger, log_every_n_steps=4).optimizers
    if rank == 0:
        with (folder / "version_0/metrics.csv").open() as file:
            rows = [row for row in csv.DictReader(file) if row["gossip/steps"]]
        assert [(row["step"], row["gossip/steps"]) for row in rows] == [("3", "4"), ("7", "8")]
        first, last = (int(row["gossip/bytes_sent"]) for row in rows)
        assert 0 < first < last <= optimizer.communicator.bytes_sent
        assert float(rows[1]["gossip/disagreement"]) > 0
        texts = [call.args for call in add_text.call_args_list if "members" in call.args[0]]
        assert texts == [("gossip/members", "0, 1", 3)]


def test_ranks_do_not_meet_between_exchanges(rank, folder):
    """Rank 0 stays in its first batch until rank 1 has reached its third."""
    folder.mkdir(exist_ok=True)
    holds, tells = (
        lambda *_: wait_for((folder / "ahead").exists),
        lambda *_: (folder / "ahead").touch(),
    )
    module = Module("Decentralized", during={2: tells} if rank else {0: holds})
    fit(module, 1)
    assert torch.equal(*on_both_ranks(flat(module)))


# Mixed precision.


class ClipsItself(Module):
    def on_before_optimizer_step(self, optimizer):
        nn.utils.clip_grad_norm_(self.parameters(), 0.5)


def half_precision():
    return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=256.0))


@pytest.mark.parametrize("kind", ["DProx", "Decentralized"])
@pytest.mark.parametrize("strategy", [True, False])
@pytest.mark.slow
def test_clips_as_for_sgd(rank, folder, kind, strategy):
    """Both ranks get the same data, so that gossip changes nothing."""

    def make(params, communicator):
        params = [param for group in params for param in group["params"]]
        communicator = communicator if strategy else None
        optimizer_type = getattr(tdp, kind)
        if strategy:  # It must do even for one that gives Lightning the scaler's answer.
            optimizer_type = type(kind, (optimizer_type,), {"_step_supports_amp_scaling": True})
        if kind == "DProx":
            return optimizer_type(params, 0.05, momentum=0.0, communicator=communicator)
        return optimizer_type(torch.optim.SGD(params, 0.05), communicator)

    def sgd(params, _):
        return torch.optim.SGD([param for group in params for param in group["params"]], 0.05)

    alone = {"strategy": "auto", "devices": 1}
    for base, options in [
        (Module, lambda: {"precision": "bf16-mixed", "gradient_clip_val": 0.5}),
        (Module, lambda: {"plugins": [half_precision()], "gradient_clip_val": 0.5}),
        (ClipsItself, lambda: {"plugins": [half_precision()]}),
    ]:
        ours, reference = (base(make=m, dtype=torch.float32) for m in (make, sgd))
        ours.job.communicator = reference.job.communicator = None
        start = flat(ours)
        fit(ours, 1, limit_val_batches=0, **options(), **({} if strategy else alone))
        fit(reference, 1, limit_val_batches=0, **options(), **alone)
        assert (flat(ours) - flat(reference)).norm() < 0.01 * (flat(reference) - start).norm()


@EACH_KIND
def test_a_rank_that_overflows_takes_part(rank, folder, kind):
    during = {2: lambda _, loss: loss * 1e30} if rank else {}
    module, plugin = ClipsItself(kind, dtype=torch.float32, during=during), half_precision()
    (optimizer,) = fit(module, 2, plugins=[plugin]).optimizers
    assert optimizer.steps == 8
    assert plugin.scaler.get_scale() == (128 if rank else 256)
    assert torch.equal(*on_both_ranks(flat(module)))


# Interruptions.


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def fail(*_):
    raise ZeroDivisionError


def on_exception(folder):
    return callbacks.ModelCheckpoint(
        folder, "crash", save_on_exception=True, save_last=True, every_n_epochs=0
    )


@each_kind_with("in_a_hook")
@pytest.mark.slow(sample=2)
def test_saves_on_exception_without_waiting(rank, folder, kind, in_a_hook):
    delivered, final = plain_loop(kind)

    def fail_in_turn(*_):
        wait_for(lambda: rank == 0 or (folder / "rank 0 is done").exists())
        fail()

    module = Module(kind, during={} if in_a_hook else {7: fail_in_turn})
    if in_a_hook:
        module.on_train_batch_end = lambda *_: module.global_step == 7 and fail_in_turn()
    with pytest.raises(ZeroDivisionError):
        fit(module, 3, on_exception(folder))
    (folder / "rank 0 is done").touch()
    dist.barrier()
    for name in ("crash.ckpt", "last.ckpt"):
        assert torch.equal(weights_in(folder / name), delivered[7]) == like_rank_0(rank, kind)
    fit(resumed := Module(kind), 3, ckpt_path=folder / "crash.ckpt")
    assert torch.equal(flat(resumed), final)


@pytest.mark.parametrize(
    ("kind", "where", "signalled"),
    [
        ("DProx", "forward", [0, 1]),
        ("Decentralized", "forward", [1]),
        *((kind, "exchange", [0, 1]) for kind in KINDS),
    ],
)
@pytest.mark.slow(sample=4)
def test_saves_from_a_signal_handler(rank, folder, kind, where, signalled):
    delivered, final = plain_loop(kind)
    path = folder / "signal.ckpt"

    def interrupt(module, loss):
        communicator = module.trainer.optimizers[0].communicator

        def send_and_interrupt(*args):
            del communicator.send
            wait = communicator.send(*args)
            signal.raise_signal(signal.SIGUSR1)
            return wait

        def interrupt_and_wait(arrival):
            waiting.stop()
            signal.raise_signal(signal.SIGUSR1)
            return arrival.result()

        if where == "exchange" and kind == "Streaming":  # It sends on another thread.
            (waiting := mock.patch.object(Future, "result", interrupt_and_wait)).start()
        elif where == "exchange":
            communicator.send = send_and_interrupt
        else:
            signal.raise_signal(signal.SIGUSR1)

    module = Module(kind, during={8: interrupt} if rank in signalled else {})
    signal.signal(signal.SIGUSR1, lambda *_: module.trainer.save_checkpoint(path))
    fit(module, 3)
    assert torch.equal(flat(module), final)
    if where == "forward":
        assert torch.equal(weights_in(path), delivered[8]) == (rank == signalled[0])
    elif rank == signalled[0]:
        assert (weights_in(path) - delivered[8]).abs().max() < 0.05
        assert (weights_in(path) == 0).sum() > 0.8 * (delivered[8] == 0).sum() > 0

    resumed = Module(kind)
    if where == "forward" and len(signalled) == 2:
        fit(resumed, 3, ckpt_path=path)
        assert torch.equal(flat(resumed), final)
    else:
        with pytest.warns(UserWarning, match="did not save, stopped at another step or was in"):
            assert fit(resumed, 3, ckpt_path=path).optimizers[0].steps == 12
        assert (flat(resumed) - final).norm() < 0.5 * (delivered[1] - final).norm()


@pytest.mark.parametrize("installed", ["before", "in a hook", "in the step", "afterwards"])
def test_a_handler_on_one_rank_saves_alone(rank, folder, installed):
    def save(*_):
        module.trainer.save_checkpoint(folder / "signal.ckpt")

    def forgets_its_arguments(signum, frame):
        del signum, frame
        save()

    def interrupt(*_):
        if installed in ("in the step", "afterwards"):
            signal.signal(signal.SIGUSR1, save)
        if rank == 1:
            signal.raise_signal(signal.SIGUSR1)

    module = Module(during={} if installed == "afterwards" else {2: interrupt})
    if installed == "before":
        signal.signal(signal.SIGUSR1, forgets_its_arguments)
    if installed == "in a hook":
        module.on_train_epoch_start = lambda: signal.signal(signal.SIGUSR1, forgets_its_arguments)
    earlier = signal.getsignal(signal.SIGUSR1)
    trainer = fit(module, 1)
    assert signal.getsignal(signal.SIGUSR1) is earlier
    if installed == "afterwards":
        interrupt()
    trainer.save_checkpoint(folder / "regular.ckpt")
    assert [path.name for path in folder.glob("interrupted.ranks/*/*")] == ["rank1"]
    assert len(list(folder.glob("regular.ckpt.ranks/*/rank?.pt"))) == 2


@pytest.mark.parametrize("signalled", [[0], [1], [0, 1]], ids=str)
@pytest.mark.ends_ranks
def test_sigterm_ends_every_rank(rank, folder, signalled):
    """A rank that has no signal goes on to the next exchange, and finds the other gone."""
    during = {3: lambda *_: signal.raise_signal(signal.SIGTERM)} if rank in signalled else {}
    module = Module("Decentralized", during=during)
    with pytest.raises(SIGTERMException if rank in signalled else tdp.GossipError):
        fit(module, 3, on_exception(folder), data=(0,) * 12)
    assert module.trainer.optimizers[0].steps == (4 if rank in signalled else 5)
    assert list(folder.glob(f"interrupted.ranks/*/rank{rank}"))
    if len(signalled) == 2:
        dist.barrier()
        fit(resumed := Module("Decentralized"), 1, ckpt_path=folder / "crash.ckpt", data=(0,) * 12)
        assert torch.equal(flat(resumed), plain_loop("Decentralized")[1])


@pytest.mark.ends_ranks
def test_saves_when_the_other_rank_dies(rank, folder):
    delivered, _ = plain_loop("DProx")
    with pytest.raises(ZeroDivisionError if rank else tdp.GossipError):
        fit(Module(during={5: fail} if rank else {}), 3, on_exception(folder))
    if rank == 0:
        assert torch.equal(weights_in(folder / "crash.ckpt"), delivered[5])
        (step,) = (folder / "interrupted.ranks").iterdir()
        assert sorted(path.name for path in step.iterdir()) == ["rank0", "rank1"]


# Averaged weights.


class Watch(callbacks.Callback):
    """Notes the training weights, from which the averages are computed a second time."""

    def __init__(self):
        self.steps, self.epochs = [], []

    def on_train_batch_end(self, trainer, module, *_):
        self.steps.append(flat(module))

    def on_train_epoch_start(self, trainer, module):
        self.epochs.append(flat(module))


def mean_over_ranks(weights):
    return sum(on_both_ranks(weights)) / 2


@EACH_KIND
@pytest.mark.slow(sample="first")
def test_ends_on_the_ema(rank, folder, kind):
    module, watch = Module(kind), Watch()
    saver = callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    fit(module, 3, watch, callbacks.EMAWeightAveraging(decay=0.75), saver)
    averages = watch.steps[:1]
    for weights in watch.steps[1:]:
        averages.append(0.75 * averages[-1] + 0.25 * weights)
    torch.testing.assert_close(module.validated[1:], averages[3::4], rtol=0, atol=1e-14)
    torch.testing.assert_close(flat(module), mean_over_ranks(averages[-1]), rtol=0, atol=1e-14)
    assert torch.equal(watch.steps[-1], flat(Job(gossip(), make=maker(kind)).run(12).model))

    resumed, ema = Module(kind), callbacks.EMAWeightAveraging(decay=0.75)
    fit(resumed, 3, ema, ckpt_path=folder / "epoch=1.ckpt")
    assert torch.equal(flat(resumed), flat(module))


@each_kind_with("normalised")
def test_ends_on_the_swa(rank, folder, kind, normalised):
    module, watch = Normalised(kind) if normalised else Module(kind), Watch()
    swa = callbacks.StochasticWeightAveraging(0.02, swa_epoch_start=2, annealing_epochs=1)
    fit(module, 4, watch, swa, data=batches(rank))
    expected = mean_over_ranks(sum(watch.epochs[1:4]) / 3)
    torch.testing.assert_close(flat(module), expected, rtol=0, atol=1e-14)


# Running statistics.


def batches(rank):
    generator = torch.Generator().manual_seed(rank)
    return list(torch.randn(EPOCH, 16, 5, generator=generator, dtype=torch.float64) + rank)


class Normalised(lightning.LightningModule):
    """Its step has the side effects that users' steps have, and calls no `forward`."""

    def __init__(self, kind, manual=False, during=None):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.norm, self.last = nn.Linear(5, 8), nn.BatchNorm1d(8), nn.Linear(8, 1)
        self.frozen = nn.BatchNorm1d(5, affine=False).eval()
        self.unused = nn.BatchNorm1d(1, affine=False)
        self.unused.running_mean += 3
        self.double()
        self.kind, self.automatic_optimization, self.during = kind, not manual, during
        self.calls, self.draws, self.losses, self.validated = 0, [], [], []

    def configure_optimizers(self):
        return maker(self.kind)(tdp.param_groups(self, tdp.prox.L1(0.2)), gossip())

    def training_step(self, batch):
        assert self.training
        self.calls += 1
        self.draws.append((random.random(), torch.rand(()).item()))
        self.log("calls", self.calls, on_epoch=True, on_step=False, batch_size=1)
        hidden = self.norm(self.first(self.frozen(batch)))
        loss = (self.last(nn.functional.dropout(hidden, 0.1)) - batch[:, :1]).square().mean()
        self.losses.append(loss.item())
        if self.calls == self.during:
            signal.raise_signal(signal.SIGUSR1)
        if self.automatic_optimization:
            return loss
        self.optimizers().zero_grad()
        self.manual_backward(loss)
        self.optimizers().step()

    def validation_step(self, batch):
        self.validated.append(copy.deepcopy(self.state_dict()))


def fitting_statistics(state, data):
    weight, bias = state["first.weight"], state["first.bias"]
    hidden = torch.stack(data) / (1 + 1e-5) ** 0.5 @ weight.T + bias
    return torch.stack([hidden.mean(1).mean(0), hidden.var(1).mean(0)])


def statistics_in(state):
    assert not state["frozen.running_mean"].any()
    assert state["unused.running_mean"] == 3
    return torch.stack([state["norm.running_mean"], state["norm.running_var"]])


@each_kind_with("manual")
@pytest.mark.slow(sample="first")
def test_delivers_statistics_that_fit(rank, folder, kind, manual):
    data, runs = batches(rank), []
    for looked_at in (False, True):
        random.seed(0)
        module = Normalised(kind, manual, during=looked_at and 7)
        signal.signal(signal.SIGUSR1, lambda *_, m=module: m.trainer.save_checkpoint(folder / "s"))
        used = [callbacks.ModelCheckpoint(folder, "a")] if looked_at else []
        trainer = fit(module, 3, *used, data=data, limit_val_batches=int(looked_at))
        logged = trainer.callback_metrics["calls"]
        runs.append([module.calls, module.draws, module.losses, logged, module.state_dict()])
    assert same_data(*runs)
    assert (module.calls, len(module.losses), logged) == (12, 12, 10.5)

    for state in module.validated[1:]:
        torch.testing.assert_close(statistics_in(state), fitting_statistics(state, data))
    for name, seen in ("a.ckpt", data), ("s", data + data[:2]):
        state = torch.load(folder / name)["state_dict"]
        if rank == 0:
            torch.testing.assert_close(statistics_in(state), fitting_statistics(state, seen))
    state = module.state_dict()
    assert (state["first.weight"] == 0).any()
    expected = mean_over_ranks(fitting_statistics(state, data))
    torch.testing.assert_close(statistics_in(state), expected)


def test_leaves_out_a_bad_batch(rank, folder):
    data = batches(rank)
    spoilt = [*data[:3], data[3] * (torch.nan if rank else 1)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The gradient of")
        fit(module := Normalised("DProx"), 1, data=spoilt)
    state = module.validated[-1]
    expected = fitting_statistics(state, data[: 4 - rank])
    torch.testing.assert_close(statistics_in(state), expected)
