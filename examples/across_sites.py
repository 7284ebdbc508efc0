"""Trains a small Llama across sites, each on a text of its own. See docs/sites.md.

python -m torchdprox.elastic --new-credentials run.pem
python -m torchdprox.elastic --credentials run.pem
python examples/across_sites.py north README.md        each in a terminal of its own
python examples/across_sites.py south CHANGELOG.md

Kill a site, or all of them, and give the same command again.
"""

import argparse
from pathlib import Path

import torch
from transformers import LlamaConfig, LlamaForCausalLM, TrainerCallback, TrainingArguments

import torchdprox as tdp
from torchdprox.integrations.transformers import GossipTrainer

CONTEXT, SHORTEST = 32, 640


def small_llama() -> LlamaForCausalLM:
    """Its tokens are bytes, so the sites need not agree on a vocabulary."""
    config = LlamaConfig(
        vocab_size=256,
        hidden_size=48,
        intermediate_size=128,
        num_hidden_layers=2,
        num_attention_heads=4,
        max_position_embeddings=CONTEXT,
    )
    return LlamaForCausalLM(config)


def datasets(text: bytes) -> tuple[list[dict], list[dict]]:
    """Return windows for training, and the last twentieth of them for evaluation."""
    windows = torch.tensor(list(text)).unfold(0, CONTEXT, CONTEXT)
    rows = [{"input_ids": window, "labels": window} for window in windows]
    held_out = len(rows) // 20
    return rows[:-held_out], rows[-held_out:]


class GoOnAlone(TrainerCallback):
    """All sites start together, so that they compare their disks. After that, one is enough."""

    def on_train_begin(self, *_: object, optimizer: torch.optim.Optimizer, **__: object) -> None:
        optimizer.optimizer.communicator.min_workers = 1  # Inside Accelerate's wrapper.


def train(options: argparse.Namespace, text: bytes) -> None:
    def wrap(inner: torch.optim.Optimizer) -> tdp.Streaming:
        gossip = tdp.ElasticGossip(
            tdp.topology.complete,
            options.coordinator,
            run="llama",
            name=options.site,
            credentials=options.credentials,
            bind=options.bind,
            announce=options.announce,
            min_workers=options.sites,
            compression="int2",
        )
        return tdp.Streaming(inner, gossip)

    folder = options.output / options.site
    arguments = TrainingArguments(
        str(folder),
        max_steps=options.steps,
        learning_rate=3e-3,
        warmup_steps=options.steps // 20,
        logging_steps=0.05,
        eval_strategy="steps",
        eval_steps=0.25,
        save_steps=0.25,
        save_total_limit=2,
        use_cpu=not torch.cuda.is_available(),
    )
    training, held_out = datasets(text)
    trainer = GossipTrainer(
        small_llama(),
        arguments,
        train_dataset=training,
        eval_dataset=held_out,
        callbacks=[GoOnAlone()],
        wrap=wrap,
    )
    trainer.train(resume_from_checkpoint=True)
    trainer.save_model(str(folder / "model"))
    print(f"{options.site} ends with a held-out loss of {trainer.evaluate()['eval_loss']:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("site", help="this site's name")
    parser.add_argument("text", type=Path, help="this site's own file to learn from")
    parser.add_argument("--coordinator", default="127.0.0.1:29520", metavar="HOST:PORT")
    parser.add_argument("--credentials", default="run.pem", metavar="FILE")
    parser.add_argument("--bind", metavar="HOST:PORT", help="where to listen, behind a firewall")
    parser.add_argument("--announce", metavar="HOST:PORT", help="the outer address, behind NAT")
    parser.add_argument("--sites", type=int, default=2, help="how many start or resume together")
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--output", type=Path, default=Path("sites"), help="gets a folder SITE")
    options = parser.parse_args()
    try:
        text = options.text.read_bytes()
    except OSError as error:
        parser.error(f"cannot read {options.text}: {error.strerror}")
    if len(text) < SHORTEST:
        parser.error(f"{options.text} has {len(text)} bytes. Use at least {SHORTEST}")
    train(options, text)
