"""Hugging Face's Trainer, and Accelerate. Both ranks run each test."""

import copy
import json
from unittest import mock

import optuna
import peft
import pytest
import torch
import torch.distributed as dist
import transformers as hf
from accelerate import Accelerator
from transformers import GPT2LMHeadModel, LlamaForCausalLM, ResNetForImageClassification

import torchdprox as tdp
from tests.integrations.optimizers import (
    MAKERS,
    MIXING,
    flat,
    gossip,
    maker,
    on_both_ranks,
)
from tests.training import Job, same_data
from torchdprox.integrations.transformers import GossipTrainer

_TOKENS = (torch.arange(40).view(-1, 1) * 7 + torch.arange(8) * 3) % 23
DATA = [{"input_ids": row, "labels": row} for row in _TOKENS]
L1 = tdp.prox.L1(0.01)
# transformers 4 divides a loss by all 8 tokens of a row, of which it predicts 7.
LOSS_SCALE = 7 / 8 if hf.__version__.startswith("4.") else 1


def gpt2():
    """It has dropout, tied weights and transposed ones."""
    torch.manual_seed(0)
    sizes = {"vocab_size": 24, "n_positions": 8, "n_embd": 8, "n_layer": 1, "n_head": 2}
    return GPT2LMHeadModel(hf.GPT2Config(bos_token_id=0, eos_token_id=0, **sizes))


def llama(seed=0):
    torch.manual_seed(seed)
    sizes = {"vocab_size": 24, "hidden_size": 8, "intermediate_size": 16}
    return LlamaForCausalLM(hf.LlamaConfig(num_hidden_layers=1, num_attention_heads=2, **sizes))


def lora():
    config = peft.LoraConfig(r=2, target_modules=["q_proj", "v_proj"], task_type="CAUSAL_LM")
    return peft.get_peft_model(llama(), config)


def new_trainer(
    model, folder, *, kind=GossipTrainer, data=DATA, options=None, in_order=False, **arguments
):
    defaults = {
        "use_cpu": True,
        "max_steps": 12,
        "per_device_train_batch_size": 2,
        "learning_rate": 0.02,
        "save_strategy": "no",
        "disable_tqdm": True,
        "report_to": [],
    }
    arguments = hf.TrainingArguments(folder, **defaults | arguments)
    options = {"prox": L1} | (options or {})
    if "wrap" not in options:
        options = {"topology": MIXING, "every": 3} | options
    trainer = kind(model, arguments, train_dataset=data, eval_dataset=data[:8], **options)
    trainer.remove_callback(hf.PrinterCallback)
    if in_order:  # transformers 4 has no argument for that.
        trainer._get_train_sampler = torch.utils.data.SequentialSampler
    return trainer


def share_of_zeros(model):
    weights = torch.cat([p.flatten() for p in model.parameters() if p.ndim > 1])
    return (weights == 0).double().mean().item()


def test_follows_a_plain_loop(rank, folder):
    """With accumulation, clipping and weight decay. Evaluating and saving leave no trace."""
    trainer = new_trainer(
        llama(seed=rank),
        folder,
        max_steps=5,
        gradient_accumulation_steps=2,
        max_grad_norm=0.5,
        weight_decay=0.1,
        optim="adamw_torch",
        lr_scheduler_type="constant",
        in_order=True,
        **dict.fromkeys(["eval_strategy", "save_strategy"], "steps"),
        **{"eval_steps": 2, "save_steps": 4, "logging_steps": 1},
    )
    trainer.train()
    assert trainer.model_wrapped is trainer.model

    model = llama()
    inner = torch.optim.AdamW(tdp.param_groups(model, L1), 0.02, weight_decay=0.1)
    optimizer = tdp.Decentralized(inner, gossip(), every=3)
    for step, batches in enumerate(_TOKENS.view(5, 2, 2, 2, 8)[:, :, rank], start=1):
        optimizer.zero_grad()
        for batch in batches:
            (model(batch, labels=batch).loss * LOSS_SCALE / 2).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.step()
        if step == 4:
            optimizer.finalize()
            fourth = copy.deepcopy(model)
            optimizer.train()
    optimizer.finalize()
    torch.testing.assert_close(flat(trainer.model), flat(model))
    saved = LlamaForCausalLM.from_pretrained(folder / "checkpoint-4")
    torch.testing.assert_close(flat(saved), flat(fourth))

    logs = trainer.state.log_history
    (evaluated,) = (log for log in logs if log["step"] == 4 and "eval_loss" in log)
    loss = saved(_TOKENS[:8], labels=_TOKENS[:8]).loss.item()
    assert evaluated["eval_loss"] == pytest.approx(loss * LOSS_SCALE, rel=1e-5)
    assert evaluated["zeros"] == pytest.approx(share_of_zeros(saved))
    assert logs[-1]["zeros"] == pytest.approx(share_of_zeros(model))
    assert logs[-1]["zeros"] > 0
    assert logs[-1]["bytes_sent"] == optimizer.communicator.bytes_sent > 0
    assert all("zeros" in log and "bytes_sent" in log for log in logs)

    if rank == 0:  # No other rank is needed once training is over.
        trainer.save_model(folder / "final")
        final = LlamaForCausalLM.from_pretrained(folder / "final")
        assert torch.equal(flat(final), flat(trainer.model))


@pytest.mark.parametrize(
    ("build", "options", "arguments"),
    [
        (gpt2, {"compression": "int8"}, {}),
        (
            lora,
            {"prox": tdp.prox.L1(1e-3)},
            {
                "gradient_checkpointing": True,
                "gradient_checkpointing_kwargs": {"use_reentrant": False},
            },
        ),
        (gpt2, {"prox": tdp.prox.Sparsity(0.8, 12)}, {}),
        # Accelerate keeps the precision for the rest of the process.
        pytest.param(
            llama, {"every": 1}, {"bf16": True, "optim": "adafactor"}, marks=pytest.mark.ends_ranks
        ),
    ],
    ids=["int8", "lora", "sparsity", "bf16"],
)
@pytest.mark.slow
def test_resumes_bit_for_bit(rank, folder, build, options, arguments):
    def run(**resume):
        trainer = new_trainer(
            build(), folder, options=options, save_strategy="steps", save_steps=5, **arguments
        )
        trainer.train(**resume)
        return trainer

    unbroken = run()
    assert torch.equal(*on_both_ranks(flat(unbroken.model)))
    assert not torch.equal(flat(unbroken.model), flat(build()))
    # In mid-epoch and at its end, both between two exchanges.
    for step in (5, 10):
        resumed = run(resume_from_checkpoint=str(folder / f"checkpoint-{step}"))
        assert torch.equal(flat(resumed.model), flat(unbroken.model))
        assert resumed.state.log_history[-1]["zeros"] == unbroken.state.log_history[-1]["zeros"]
    if build is lora:
        opened = peft.PeftModel.from_pretrained(llama(), folder / "checkpoint-12")
        assert torch.equal(flat(opened), flat(unbroken.model))
        part = torch.load(next(folder.glob("checkpoint-12/ranks/*/rank1.pt")))
        assert all("lora" in key for key in part["model"])


@pytest.mark.parametrize("dim", [None, "neurons"])
@pytest.mark.slow
def test_reaches_a_share_of_zeros(rank, folder, dim):
    options = {"prox": tdp.prox.Sparsity(0.5, 12, dim=dim)}
    saving = {"save_strategy": "steps", "save_steps": 4}
    trainer = new_trainer(
        gpt2(), folder, options=options, weight_decay=0.1, logging_steps=2, **saving
    )
    trainer.train()
    (ours,) = (group for group in trainer.optimizer.param_groups if group["prox"])
    chosen, _ = tdp.param_groups(trainer.model, options["prox"])
    assert list(map(id, ours["params"])) == list(map(id, chosen["params"]))
    assert ours["transposed"] == chosen["transposed"]
    assert ours["weight_decay"] == 0.1

    *ramp, last = (log["zeros"] for log in trainer.state.log_history)
    assert ramp == sorted(ramp)
    assert 0 < ramp[0] < ramp[1] < 0.49
    assert last == pytest.approx(0.5, abs=0.02 if dim else 0)
    for step in (4, 12):
        opened = GPT2LMHeadModel.from_pretrained(folder / f"checkpoint-{step}")
        assert share_of_zeros(opened) == pytest.approx(0.5, abs=0.02 if dim else 0)
    if dim:  # Conv1D keeps a neuron's weights in a column.
        zero = opened.transformer.h[0].mlp.c_fc.weight == 0
        assert zero.any()
        assert torch.equal(zero.any(0), zero.all(0))


@pytest.mark.parametrize("build", [gpt2, lora])
@pytest.mark.slow
def test_stops_early_on_the_best_model(rank, folder, build):
    scores = iter([3, 1, 2, 2] if rank == 0 else [4, 3, 2, 1])
    options = {
        "compute_metrics": lambda _: {"score": next(scores, 0)},
        "callbacks": [hf.EarlyStoppingCallback(2)],
    }
    trainer = new_trainer(
        build(),
        folder,
        options=options,
        **dict.fromkeys(["eval_strategy", "save_strategy"], "steps"),
        **{"eval_steps": 2, "save_steps": 2, "save_total_limit": 1},
        **{"metric_for_best_model": "score", "greater_is_better": False},
        load_best_model_at_end=True,
    )
    assert trainer.train().global_step == 8
    dist.barrier()
    assert [path.name for path in folder.iterdir()] == ["checkpoint-4"]
    assert torch.equal(*on_both_ranks(flat(trainer.model)))
    best = json.loads((folder / "checkpoint-4/trainer_state.json").read_text())["log_history"][-1]
    assert trainer.evaluate()["eval_loss"] == best["eval_loss"]


def test_delivers_statistics_that_fit(rank, folder):
    torch.manual_seed(0)
    config = hf.ResNetConfig(embedding_size=4, hidden_sizes=[4], depths=[1], layer_type="basic")
    images = torch.randn(8, 3, 8, 8)
    data = [{"pixel_values": image, "labels": index % 2} for index, image in enumerate(images)]
    model = ResNetForImageClassification(config)
    order = {"in_order": True, "logging_steps": 1}
    new_trainer(model, folder, data=data, max_steps=6, **order).train()
    stem = model.resnet.embedder.embedder
    expected = stem.convolution(images).mean((0, 2, 3))
    torch.testing.assert_close(stem.normalization.running_mean, expected)


def test_wraps_the_users_optimizer(rank, folder):
    class BuildsItsOwn(GossipTrainer):
        def create_optimizer(self):
            self.optimizer = torch.optim.SGD(self.model.parameters(), 0.5)

    model = llama()
    inner = torch.optim.Adam(tdp.param_groups(model, L1), 0.02)
    schedule = torch.optim.lr_scheduler.ExponentialLR(inner, 0.5)
    family = {"topology": tdp.topology.one_peer_exponential}
    for trainer in (
        new_trainer(model, folder, max_steps=4, options={"optimizers": (inner, schedule)}),
        new_trainer(llama(), folder, max_steps=4, kind=BuildsItsOwn, options=family),
    ):
        trainer.train()
        assert torch.equal(*on_both_ranks(flat(trainer.model)))
        assert share_of_zeros(trainer.model) > 0
    assert inner.param_groups[0]["lr"] == 0.02 / 16


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.slow(sample="first")
def test_wrap_follows_a_plain_loop_and_resumes(rank, folder, kind):
    def wrap(inner):
        return MAKERS[kind](inner, gossip())

    def run(**resume):
        order = {"in_order": True, "max_steps": 6, "max_grad_norm": 0}
        saving = {"save_strategy": "steps", "save_steps": 4}
        trainer = new_trainer(
            llama(), folder, options={"wrap": wrap}, optim="adamw_torch", **order, **saving
        )
        trainer.train(**resume)
        return flat(trainer.model)

    model = llama()
    optimizer = wrap(torch.optim.AdamW(tdp.param_groups(model, L1), 0.02, weight_decay=0))
    optimizer.attach(model)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / 6)
    for batch in _TOKENS.view(10, 2, 2, 8)[:6, rank]:
        optimizer.zero_grad()
        (model(batch, labels=batch).loss * LOSS_SCALE).backward()
        optimizer.step()
        schedule.step()
    optimizer.finalize()
    unbroken = run()
    torch.testing.assert_close(unbroken, flat(model))
    assert torch.equal(run(resume_from_checkpoint=str(folder / "checkpoint-4")), unbroken)


def test_logs_the_status(rank, folder):
    class Board(hf.TrainerCallback):
        """As TensorBoard's callback, it keeps a `tb_writer`."""

        tb_writer = mock.Mock(["add_text"])

        def on_log(self, *_, logs, **__):
            assert all(isinstance(value, int | float) for value in logs.values())
            seen.append(dict(logs))

    seen = []
    options = {"wrap": lambda inner: tdp.Streaming(inner, gossip(), every=2), "callbacks": [Board]}
    trainer = new_trainer(llama(), folder, options=options, max_steps=4, logging_steps=2)
    trainer.train()
    assert [(log["steps"], log["workers"]) for log in seen] == [(2, 2), (4, 2), (4, 2)]
    assert seen[1]["disagreement"] > 0
    assert 0 <= seen[1]["waiting"] <= 1
    assert [log["members"] for log in trainer.state.log_history] == ["0, 1"] * 3
    texts = [call.args for call in Board.tb_writer.add_text.call_args_list]
    assert [text for text in texts if "members" in text[0]] == [("train/members", "0, 1", 2)]


@pytest.mark.filterwarnings("ignore:The optimizer has no communicator")
def test_refuses_misuse_of_wrap(rank, folder):
    def dprox(inner):
        return tdp.DProx(inner.param_groups, 0.1, communicator=gossip())

    inner = torch.optim.SGD((model := llama()).parameters())
    scheduled = inner, torch.optim.lr_scheduler.ExponentialLR(inner, 0.5)
    stranger = torch.optim.SGD(llama().parameters())
    for message, options in [
        ("needs a topology", {"wrap": None}),
        ("must be a function", {"wrap": inner}),
        ("topology would have no effect", {"wrap": dprox, "topology": MIXING}),
        ("every and compression would", {"wrap": dprox, "every": 1, "compression": "int8"}),
        ("wrap returned AdamW", {"wrap": lambda inner: inner}),
        ("would train apart", {"wrap": tdp.Decentralized}),
        ("another model", {"wrap": lambda _: dprox(stranger)}),
        ("would not reach the DProx", {"wrap": dprox, "optimizers": scheduled, "prox": None}),
    ]:
        with pytest.raises(ValueError, match=message):
            new_trainer(model, folder, options=options).train()


def test_each_trial_of_a_search_is_a_run_of_its_own(rank, folder):
    rates, ends = [0.05, 0.01], []

    class Looks(hf.TrainerCallback):
        def on_train_end(self, *_, model, **__):
            assert trainer.model_wrapped is model
            ends.append(flat(model))

    options = {"model_init": lambda: llama(), "callbacks": [Looks()]}
    order = {"in_order": True, "max_steps": 4}
    trainer = new_trainer(None, folder, options=options, **order)
    trainer.hyperparameter_search(
        lambda trial: {"learning_rate": trial.suggest_categorical("learning_rate", rates)},
        n_trials=2,
        backend="optuna",
        sampler=optuna.samplers.GridSampler({"learning_rate": rates}),
    )
    assert len(ends) == 2
    assert not torch.equal(*ends)
    plain = new_trainer(llama(), folder, learning_rate=trainer.args.learning_rate, **order)
    plain.train()
    assert torch.equal(ends[-1], flat(plain.model))


def test_saves_alone_after_an_error(rank, folder):
    class Fails(hf.TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            1 / (4 - state.global_step)

    trainer = new_trainer(llama(), folder, options={"callbacks": [Fails()]})
    with pytest.raises(ZeroDivisionError):
        trainer.train()
    if rank == 0:
        with pytest.warns(UserWarning, match="not the average"):
            trainer.save_model()
        assert share_of_zeros(LlamaForCausalLM.from_pretrained(folder)) > 0


def test_refuses_misuse(rank, folder):
    for message, options, arguments in [
        ("every", {"every": 0}, {}),
        ("world size", {"topology": tdp.topology.ring(3)}, {}),
        *[("must save together", {}, {"enable_jit_checkpoint": True})] * (hf.__version__ > "5"),
        ("cannot be wrapped", {}, {"optim": "schedule_free_adamw"}),
    ]:
        with pytest.raises(ValueError, match=message):
            new_trainer(llama(), folder, options=options, **arguments)
    inner = torch.optim.SGD((model := llama()).parameters())
    optimizers = inner, torch.optim.lr_scheduler.ExponentialLR(inner, 0.5)
    with pytest.raises(ValueError, match="leave the scheduler to the trainer"):
        new_trainer(model, folder, options={"optimizers": optimizers}).train()
    new_trainer(llama(), folder, max_steps=1, save_strategy="steps", save_only_model=True).train()
    with pytest.raises(FileNotFoundError, match="unless save_only_model"):
        new_trainer(llama(), folder).train(resume_from_checkpoint=True)


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.slow(sample=3)
def test_accelerate_follows_a_plain_loop_and_resumes(rank, folder, kind):
    def run(steps, resume):
        accelerator, job = Accelerator(cpu=True), Job(gossip(), make=maker(kind))
        model = accelerator.prepare_model(job.model, evaluation_mode=True)
        optimizer = accelerator.prepare(job.optimizer)
        if resume:
            tdp.checkpoint.load(folder, model, job.optimizer)
        for step in range(job.optimizer.steps, steps):
            job.steps = step
            optimizer.train()
            optimizer.zero_grad()
            accelerator.backward(job.loss())
            optimizer.step()
            optimizer.eval()
        tdp.checkpoint.save(folder, model, job.optimizer)
        job.optimizer.finalize()
        return job.weights()

    reference = Job(gossip(), make=maker(kind)).run(10)
    reference.optimizer.finalize()
    run(4, resume=False)
    assert same_data(run(10, resume=True), reference.weights())
