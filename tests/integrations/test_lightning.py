"""The real Trainer on two CPU ranks, against a plain loop."""

import os

import lightning
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint

import torchdprox as tdp
from tests.ranks import run_ranks
from tests.training import Job, groups, network
from torchdprox.integrations.lightning import GossipStrategy

EPOCH = 4


def gossip():
    # Exact averaging would hide a mix-up of the ranks' states.
    return tdp.DistributedGossip([[0.8, 0.2], [0.2, 0.8]], timeout=30)


class Module(lightning.LightningModule):
    def __init__(self, make_optimizer=None):
        super().__init__()
        self.job = Job(gossip())
        self.model = self.job.model = network()
        self.make_optimizer, self.validated = make_optimizer, []

    def configure_optimizers(self):
        if self.make_optimizer:
            return self.make_optimizer(self.parameters())
        return tdp.DProx(groups(self.model), 0.05, communicator=gossip())

    def training_step(self, batch):
        self.job.steps = self.global_step
        return self.job.loss()

    def validation_step(self, batch):
        self.validated.append(self.job.weights())
        self.log("score", self.global_step + self.global_rank / 2, batch_size=1)


def fit(rank, module, epochs, ckpt_path=None, **checkpointing):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2")
    os.environ.update(GROUP_RANK="0", LOCAL_WORLD_SIZE="2", TORCHELASTIC_RUN_ID="test")
    trainer = lightning.Trainer(
        strategy=GossipStrategy(),
        accelerator="cpu",
        devices=2,
        max_epochs=epochs,
        callbacks=[ModelCheckpoint(**checkpointing)] if checkpointing else [],
        enable_checkpointing=bool(checkpointing),
        enable_progress_bar=False,
        logger=False,
    )
    trainer.fit(module, [0] * EPOCH, [0], ckpt_path=ckpt_path)
    return trainer


def plain_loop(epochs):
    job, delivered = Job(gossip()), []
    for _ in range(epochs):
        with job.run(EPOCH).optimizer.evaluating():
            delivered.append(job.weights())
    job.optimizer.finalize()
    return delivered, job.weights()


def train_and_resume(rank, size, folder, when):
    delivered, final = plain_loop(3)
    module = Module()
    options = {"dirpath": folder, "save_on_train_epoch_end": when == "after the epoch"}
    trainer = fit(rank, module, 2, filename="{score:.1f}", save_last="link", **options)
    assert torch.equal(torch.cat(module.validated[1:]), torch.cat(delivered[:2]))
    finalized = module.job.weights()
    trainer.validate(module, [0], verbose=False)
    assert torch.equal(module.job.weights(), finalized)
    dist.barrier()
    names = ["last.ckpt", "score=8.0.ckpt", "score=8.0.ckpt.ranks"]
    assert sorted(path.name for path in folder.iterdir()) == names

    resumed = Module()
    resumed.load_state_dict(torch.load(folder / "last.ckpt")["state_dict"])
    assert torch.equal(resumed.job.weights(), delivered[1]) == (rank == 0)
    fit(rank, resumed, 3, ckpt_path=folder / "last.ckpt")
    assert torch.equal(resumed.job.weights(), final)


@pytest.mark.parametrize("when", ["after the epoch", "during validation"])
def test_trains_validates_and_resumes_as_a_plain_loop_does(when, tmp_path):
    run_ranks(train_and_resume, 2, tmp_path, when)


def misuse(rank, size, folder):
    with pytest.raises(ValueError, match=r"one DProx, not \['SGD'\]"):
        fit(rank, Module(torch.optim.SGD), 1)
    with pytest.raises(ValueError, match="would train apart"):
        fit(rank, Module(lambda params: tdp.DProx(params, 0.1)), 1)
    fit(rank, Module(), 1, dirpath=folder, filename="a")
    if rank == 0:
        (folder / "a.ckpt.ranks").rename(folder / "elsewhere")
    with pytest.raises(FileNotFoundError, match="Move the two together"):
        fit(rank, Module(), 2, ckpt_path=folder / "a.ckpt")


def test_misuse_is_refused(tmp_path):
    run_ranks(misuse, 2, tmp_path)
