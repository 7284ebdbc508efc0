"""`GossipTrainer` in front of other trainers, on two ranks and at sites."""

import os
import re
import runpy
import sys
import warnings
from pathlib import Path
from unittest import mock

import peft
import pytest
import torch
import torch.distributed as dist
import transformers as hf
import trl
from datasets import Dataset
from tokenizers import Tokenizer, models, pre_tokenizers

import torchdprox as tdp
from tests.elastic.cluster import free_address
from tests.integrations.optimizers import flat, on_both_ranks
from tests.integrations.test_transformers import DATA, llama, new_trainer
from torchdprox.elastic import credentials
from torchdprox.integrations.transformers import GossipTrainer

ROOT = Path(__file__).parents[2]
WORDS = [f"w{index}" for index in range(21)]
USUAL = {"use_cpu": True, "max_steps": 6, "per_device_train_batch_size": 2, "learning_rate": 0.02}
USUAL |= {"save_steps": 4, "disable_tqdm": True, "report_to": [], "logging_steps": 2}
OF_TRL = {"bf16": False, "gradient_checkpointing": False}


def tokenizer(words=WORDS):
    vocabulary = {word: index for index, word in enumerate(["?", "_", ".", *words])}
    words = Tokenizer(models.WordLevel(vocabulary, "?"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    return hf.PreTrainedTokenizerFast(
        tokenizer_object=words,
        unk_token="?",
        pad_token="_",
        eos_token=".",
        model_input_names=["input_ids", "attention_mask"],
    )


def texts(seed, step=3):
    return [" ".join(WORDS[(row + seed + step * at) % 21] for at in range(5)) for row in range(12)]


def adapter(alpha=4):
    return peft.LoraConfig(
        r=2, lora_alpha=alpha, target_modules=["q_proj", "v_proj"], task_type="CAUSAL_LM"
    )


def sft(folder, seed, wrap, base=0, alpha=4, words=WORDS, options=None, **arguments):
    class Trainer(GossipTrainer, trl.SFTTrainer): ...

    return Trainer(
        llama(base),
        trl.SFTConfig(str(folder), **USUAL | OF_TRL | arguments),
        train_dataset=Dataset.from_dict({"text": texts(seed)[seed:]}),
        processing_class=tokenizer(words),
        peft_config=adapter(alpha),
        wrap=wrap,
        **options or {},
    )


def dpo(folder, seed, wrap):
    class Trainer(GossipTrainer, trl.DPOTrainer): ...

    answers = [[f" {text}" for text in texts(seed, step)] for step in (1, 2)]
    return Trainer(
        llama(),
        args=trl.DPOConfig(str(folder), **USUAL | OF_TRL),
        train_dataset=Dataset.from_dict(
            {"prompt": texts(seed), "chosen": answers[0], "rejected": answers[1]}
        ),
        processing_class=tokenizer(),
        peft_config=adapter(),
        wrap=wrap,
    )


def seq2seq(folder, seed, wrap):
    class Trainer(GossipTrainer, hf.Seq2SeqTrainer): ...

    torch.manual_seed(0)
    sizes = {"vocab_size": 24, "d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    model = hf.T5ForConditionalGeneration(hf.T5Config(decoder_start_token_id=0, **sizes))
    evaluating = {"eval_strategy": "steps", "eval_steps": 4, "predict_with_generate": True}
    return Trainer(
        model,
        hf.Seq2SeqTrainingArguments(str(folder), generation_max_length=3, **USUAL | evaluating),
        train_dataset=DATA[seed : seed + 12],
        eval_dataset=DATA[:4],
        compute_metrics=lambda output: {"tokens": output.predictions.size},
        wrap=wrap,
    )


def users_own(folder, seed, wrap):
    class Own(hf.Trainer):
        def create_optimizer(self, *_):
            self.optimizer = torch.optim.SGD(self.model.parameters(), 0.1)

        def compute_loss(self, model, inputs, *_, **__):
            return model(**inputs).logits.square().mean()

    class Trainer(GossipTrainer, Own): ...

    arguments = hf.TrainingArguments(str(folder), **USUAL)
    return Trainer(llama(), arguments, train_dataset=DATA[seed : seed + 12], wrap=wrap)


EACH = pytest.mark.parametrize("build", [sft, dpo, seq2seq, users_own])


def trained(trainer, **resume):
    return flat(trainer.model), trainer.train(**resume) and flat(trainer.model)


def elastic(address, name, **options):
    def wrap(inner):
        usual = {"initial_workers": 2, "compression": "int2", "heartbeat_timeout": 60}
        gossip = tdp.ElasticGossip(tdp.topology.complete, address, name=name, **usual | options)
        return tdp.Streaming(inner, gossip, every=2)

    return wrap


@EACH
@pytest.mark.slow(sample="first")
def test_under_torchrun(rank, folder, build):
    def wrap(inner):
        return tdp.Streaming(inner, tdp.AllReduce(compression="int2"), every=2)

    before, after = trained(trainer := build(folder, 0, wrap))
    assert trainer.model_wrapped is trainer.model
    assert torch.equal(*on_both_ranks(after))
    assert not torch.equal(before, after)
    assert trainer.state.log_history[-1]["bytes_sent"] > 0
    assert not any("zeros" in log for log in trainer.state.log_history)
    resume = {"resume_from_checkpoint": str(folder / "checkpoint-4")}
    assert torch.equal(trained(build(folder, 0, wrap), **resume)[1], after)


@EACH
@pytest.mark.slow
def test_at_sites(sites, folder, build):
    def site(name, seed):
        before, after = trained(build(folder / name, seed, elastic(address, name)))
        assert not torch.equal(before, after)
        return after.tolist()

    address = sites.coordinate()
    a, b = sites.start(site, "a", 0), sites.start(site, "b", 5)
    assert a.result() == b.result()
    assert "differs" not in a.warnings + b.warnings
    assert "plain Hugging Face" not in a.warnings


@pytest.mark.parametrize(
    ("own", "named"),
    [
        ({"base": 1}, "the frozen weights"),
        ({"alpha": 64}, r"lora_alpha of \S+ \(64 here, 4 there\)"),
        ({"max_steps": 3}, r"max_steps \(3 here, 6 there\)"),
        ({"lr_scheduler_type": "cosine"}, "lr_scheduler_type"),
        ({"warmup_steps": 2}, "warm-up"),
        ({"save_only_model": True}, "save_only_model"),
        ({"options": {"weigh_by_rows": True}}, "weigh_by_rows"),
        ({"words": WORDS[::-1]}, "the tokenizer's vocabulary"),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
@pytest.mark.slow(sample="first")
def test_a_site_that_differs_is_refused_before_its_first_step(sites, folder, own, named):
    def site(name, **options):
        trainer = sft(folder / name, 0, elastic(address, name, patience=3), **options)
        with pytest.raises((ValueError, tdp.GossipError)) as caught:
            trainer.train()
        assert trainer.state.global_step == 0
        return str(caught.value)

    address = sites.coordinate()
    a, b = sites.start(site, "a"), sites.start(site, "b", **own)
    assert re.search(f"b was refused.*{named}", b.result())
    assert "Refused b" in a.result()


@pytest.mark.slow
def test_sites_of_one_and_of_two_processes_train_by_their_rows_and_resume(sites, folder):
    def site(name, seed, rank=None, resume=False):
        if rank is not None:
            os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), TORCHELASTIC_RUN_ID="test")
            os.environ.update(WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
            dist.init_process_group(
                "gloo", f"file://{folder}/store{resume}", world_size=2, rank=rank
            )
        wrap = elastic(address, name, bind=port if name == "b" else None)
        trainer = sft(folder / name, seed, wrap, options={"weigh_by_rows": True})
        trainer.train(resume_from_checkpoint=resume)
        assert isinstance(trainer.model_wrapped, torch.nn.parallel.DistributedDataParallel) == (
            name == "b"
        )
        assert rank or trainer._gossip._memory["weights"] == [12, 7]
        return flat(trainer.model).tolist()

    folder.mkdir()
    results = []
    for resume in (False, True):
        address, port = sites.coordinate(), free_address()
        places = [("a", 0, None), ("b", 5, 0), ("b", 5, 1)]
        started = [sites.start(site, *place, resume) for place in places]
        results += [each.result() for each in started]
        for last in folder.glob("*/checkpoint-6"):
            last.rename(last.with_name(f"last-{resume}"))
    assert all(result == results[0] for result in results)


@pytest.mark.slow
def test_a_plain_trainer_is_warned_of_at_a_site(sites, folder):
    def site():
        model = llama()
        optimizer = elastic(address, "a", initial_workers=1)(torch.optim.AdamW(model.parameters()))
        arguments = hf.TrainingArguments(str(folder), **USUAL | {"save_strategy": "no"})
        hf.Trainer(model, arguments, train_dataset=DATA, optimizers=(optimizer, None)).train()

    address = sites.coordinate()
    (started := sites.start(site)).result()
    assert started.warnings.count("Use torchdprox's GossipTrainer") == 1


def test_only_a_version_that_lacks_a_hook_is_refused(rank, folder):
    module = sys.modules[GossipTrainer.__module__]
    with mock.patch.object(module, "transformers", mock.Mock(__version__="5.99.0.dev0")):
        with pytest.warns(UserWarning, match=r"tested with transformers 4.57 to .* 5.99"):
            new_trainer(llama(), folder)
        with (
            mock.patch.object(module, "Trainer", object),
            pytest.raises(ImportError, match=r"5.99.0.dev0 has no Trainer\."),
        ):
            new_trainer(llama(), folder)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "GossipTrainer is tested")
        new_trainer(llama(), folder)


def run_as_main(script, *arguments):
    sys.argv, sys.path[0] = ["", *arguments], str(ROOT / "examples")
    runpy.run_path(str(script), run_name="__main__")


def pretrained(folder):
    folder.mkdir()
    os.chdir(folder)
    llama().save_pretrained("base")
    tokenizer().save_pretrained("base")
    credentials.write_new("run.pem")


@pytest.mark.slow
def test_the_example(sites, folder):
    def site(name, encoding, *options):
        Path(f"{name}.txt").write_text(" ".join(WORDS * 60), encoding)
        arguments = name, f"{name}.txt", "--model", "base", "--steps", "20", *options
        run_as_main(ROOT / "examples" / "across_sites.py", *arguments)
        model = peft.AutoPeftModelForCausalLM.from_pretrained(f"sites/{name}/adapter")
        ids = torch.arange(3, 24)[None]
        with model.disable_adapter():
            before = model(ids, labels=ids).loss
        assert model(ids, labels=ids).loss < before
        weights = torch.cat([p.flatten() for n, p in model.named_parameters() if "lora" in n])
        return weights.tolist()

    pretrained(folder)
    together = "--coordinator", sites.coordinate(credentials="run.pem")
    started = (
        sites.start(site, "n", "utf-8", *together),
        sites.start(site, "s", "utf-16", *together),
    )
    north, south = (each.result() for each in started)
    assert north == south
    assert 0 not in north
    alone = sites.start(site, "alone", "utf-16", "--zeros", "0.5").result()
    assert alone.count(0) == len(alone) // 2


@pytest.mark.slow
def test_the_manuals_script_is_five_lines_more_than_the_plain_one(sites, folder):
    (diff,) = re.findall(r"```diff\n(.*?)```", (ROOT / "docs" / "sites.md").read_text(), re.DOTALL)
    plain, ours = ([line[1:] for line in diff.splitlines() if line[:1] != sign] for sign in "+-")
    assert 0 < len(ours) - len(plain) <= 5

    def site(name):
        os.mkdir(name)
        os.chdir(name)
        Path("own.txt").write_text("\n".join(texts(ord(name))))
        code = (
            "\n".join(ours)
            .replace("distilbert/distilgpt2", "../base")
            .replace("run.pem", "../run.pem")
        )
        code = code.replace("hub.example.org:29520", address).replace(
            "max_steps=400", "max_steps=8"
        )
        Path("train.py").write_text(code.replace("SFTConfig(", "SFTConfig(use_cpu=True, "))
        with mock.patch("datasets.config.HF_DATASETS_CACHE", Path("cache")):
            run_as_main("train.py")
        return Path("adapter/adapter_model.safetensors").read_bytes()

    pretrained(folder)
    address = sites.coordinate(credentials="run.pem")
    assert len({each.result() for each in [sites.start(site, name) for name in "abc"]}) == 1
