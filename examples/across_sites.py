"""Fine-tunes a pretrained model with LoRA, on one machine or across sites. See docs/sites.md.

python examples/across_sites.py north north.txt

python -m torchdprox.elastic --new-credentials run.pem
python -m torchdprox.elastic --credentials run.pem --relay
python examples/across_sites.py north north.txt --coordinator 127.0.0.1:29520     and so for south

Kill a site, or all of them, and give the same command again.
"""

import argparse
import textwrap
from pathlib import Path

import torch
import torch.distributed as dist
from datasets import Dataset
from example_data import read_text
from peft import LoraConfig
from trl import SFTConfig, SFTTrainer

import torchdprox as tdp
from torchdprox.integrations.transformers import GossipTrainer

ROW, FEWEST_ROWS = 200, 20  # A row has up to so many characters.


class Trainer(GossipTrainer, SFTTrainer): ...


def network_for(options: argparse.Namespace) -> tdp.Communicator | None:
    if options.coordinator is None:
        return tdp.AllReduce(compression="int2") if dist.is_initialized() else None
    return tdp.ElasticGossip(
        tdp.topology.complete,
        options.coordinator,
        name=options.site,
        credentials=options.credentials,
        initial_workers=options.sites,
        bind=options.bind,
        announce=options.announce,
        compression="int2",
    )


def train(options: argparse.Namespace, rows: list[str]) -> None:
    folder, held_out = options.output / options.site, min(32, len(rows) // 10)
    arguments = SFTConfig(
        str(folder),
        max_steps=options.steps,
        learning_rate=2e-3,
        warmup_steps=options.steps // 20,
        per_device_train_batch_size=options.batch,
        logging_steps=0.05,
        save_steps=0.25,
        save_total_limit=2,
        use_cpu=not torch.cuda.is_available(),
        bf16=torch.cuda.is_available() and torch.cuda.is_bf16_supported(),
        gradient_checkpointing=False,
    )
    trainer = Trainer(
        options.model,
        arguments,
        train_dataset=Dataset.from_dict({"text": rows[:-held_out]}),
        eval_dataset=Dataset.from_dict({"text": rows[-held_out:]}),
        peft_config=LoraConfig(r=8, target_modules="all-linear", task_type="CAUSAL_LM"),
        wrap=lambda inner: tdp.Streaming(inner, network_for(options)),
        weigh_by_rows=True,
        prox=tdp.prox.Sparsity(options.zeros, options.steps) if options.zeros else None,
    )
    before = trainer.evaluate()["eval_loss"]
    trainer.train(resume_from_checkpoint=options.coordinator is not None)
    trainer.save_model(str(folder / "adapter"))
    after = trainer.evaluate()["eval_loss"]
    if trainer.is_world_process_zero():
        print(f"{options.site}'s held-out loss went from {before:.3f} to {after:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("site", help="this site's name")
    parser.add_argument("text", type=Path, help="this site's own file to learn from")
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name or a folder")
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--batch", type=int, default=4, help="rows in a step, for each process")
    parser.add_argument("--zeros", type=float, metavar="SHARE", help="prune the adapter to this")
    parser.add_argument("--output", type=Path, default=Path("sites"), help="gets a folder SITE")
    parser.add_argument("--coordinator", metavar="HOST:PORT", help="train with other sites")
    parser.add_argument("--credentials", default="run.pem", metavar="FILE")
    parser.add_argument("--sites", type=int, default=2, help="how many start or resume together")
    parser.add_argument("--bind", metavar="HOST:PORT", help="a port that the firewall leaves open")
    parser.add_argument("--announce", metavar="HOST:PORT", help="its outer address, behind NAT")
    options = parser.parse_args()
    try:
        rows = textwrap.wrap(read_text(options.text), ROW)
    except ValueError as error:
        parser.error(str(error))
    if len(rows) < FEWEST_ROWS:
        parser.error(f"{options.text} is too short. Use at least {ROW * FEWEST_ROWS} characters")
    train(options, rows)
