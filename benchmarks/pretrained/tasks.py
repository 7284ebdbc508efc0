"""Two pretrained models, cut to their first layer and a small vocabulary, and their data."""

import copy
import csv
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from examples.example_data import read_text

TOKENS = 16  # Of each example.


class Task(NamedTuple):
    """Examples are rows of tokens. `groups` sorts them into unlike shards."""

    build: Callable[[], nn.Module]  # It maps examples to logits.
    tokens: Tensor
    targets: Tensor
    groups: Tensor
    held_out: tuple[Tensor, Tensor]
    batch: int  # Of each worker.
    steps: int

    @torch.no_grad()
    def scores(self, model: nn.Module) -> tuple[float, float]:
        """The accuracy in percent and the loss, on the held-out examples."""
        tokens, targets = self.held_out
        logits = torch.cat([model(part) for part in tokens.split(128)])
        right = logits.argmax(-1) == targets
        return 100 * right.float().mean().item(), loss(logits, targets).item()


def loss(logits: Tensor, targets: Tensor) -> Tensor:
    return cross_entropy(logits.flatten(0, -2), targets.flatten())


class Classifier(nn.Module):
    """A new head on the mean of the encoder's outputs. Token 0 is padding."""

    def __init__(self, body: Any, labels: int) -> None:
        super().__init__()
        self.body, self.head = copy.deepcopy(body), nn.Linear(body.config.hidden_size, labels)

    def forward(self, tokens: Tensor) -> Tensor:
        is_text = (tokens != 0).float()
        padding = (is_text[:, None, None] - 1) * 1e9
        states = self.body.encoder(self.body.embeddings(tokens), padding).last_hidden_state
        return self.head((states * is_text[..., None]).sum(1) / is_text.sum(1, keepdim=True))


class Predictor(nn.Module):
    """The next token's logits, from the tied embeddings."""

    def __init__(self, body: Any) -> None:
        super().__init__()
        self.body = copy.deepcopy(body)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.body(tokens, use_cache=False).last_hidden_state @ self.body.wte.weight.T


def intents(folder: Path, name: str = "sentence-transformers/all-MiniLM-L6-v2") -> Task:
    """`folder` has train.csv and test.csv, with a header and a text and a label in each row."""
    body, tokenizer = _first_layer(name, add_pooling_layer=False)
    train, test = (_labelled_texts(folder / f"{part}.csv") for part in ("train", "test"))
    texts, labels = zip(*train, *test, strict=True)
    options = {"max_length": TOKENS, "truncation": True, "padding": "max_length"}
    tokens = torch.tensor(tokenizer(list(texts), **options).input_ids)
    used = torch.zeros(len(tokenizer), dtype=torch.bool).index_fill_(0, tokens.flatten(), True)
    unused = (~used).nonzero()[: int(used.sum()), 0]
    tokens = _keep_tokens(body, used.index_fill_(0, unused, True).nonzero()[:, 0])[tokens]
    names = sorted(set(labels))
    targets, n = torch.tensor(list(map(names.index, labels))), len(train)
    return Task(
        lambda: Classifier(body, len(names)),
        tokens[:n],
        targets[:n],
        groups=targets[:n],
        held_out=(tokens[n:], targets[n:]),
        batch=8,
        steps=200,
    )


def prose(paths: Sequence[Path], name: str = "distilbert/distilgpt2", kept: int = 2048) -> Task:
    """Each text counts equally, and its last tenth is held out. Rare tokens share the first id."""
    body, tokenizer = _first_layer(name)
    texts = [" ".join(read_text(path).split()) for path in paths]
    tokens = [tokenizer(text, verbose=False).input_ids for text in texts]
    length = min(map(len, tokens)) // (TOKENS + 1) * (TOKENS + 1)
    rows = torch.tensor([own[:length] for own in tokens]).view(len(texts), -1, TOKENS + 1)
    common = rows.flatten().bincount().argsort(descending=True, stable=True)[: kept - 1]
    rows = _keep_tokens(body, torch.cat([torch.tensor([len(tokenizer) - 1]), common]))[rows]
    train, test = (part.flatten(0, 1) for part in rows.tensor_split([rows.shape[1] * 9 // 10], 1))
    return Task(
        lambda: Predictor(body),
        train[:, :-1],
        train[:, 1:],
        groups=torch.arange(len(train)),
        held_out=(test[:, :-1], test[:, 1:]),
        batch=4,
        steps=120,
    )


def _first_layer(name: str, **options: Any) -> tuple[Any, Any]:
    from transformers import AutoModel, AutoTokenizer

    body = AutoModel.from_pretrained(
        name, num_hidden_layers=1, attn_implementation="eager", **options
    )
    return body, AutoTokenizer.from_pretrained(name)


def _keep_tokens(body: Any, kept: Tensor) -> Tensor:
    """Cut the embeddings, and return each token's new id, or 0."""
    table = body.get_input_embeddings()
    body.set_input_embeddings(
        nn.Embedding.from_pretrained(table.weight[kept], False, table.padding_idx)
    )
    ids = torch.zeros(table.num_embeddings, dtype=torch.long)
    return ids.index_put_((kept,), torch.arange(len(kept)))


def _labelled_texts(path: Path) -> list[list[str]]:
    _, *rows = filter(any, csv.reader(io.StringIO(read_text(path))))
    if not rows or any(len(row) != 2 for row in rows):
        raise ValueError(f"{path} needs a header, and then rows of a text, a comma and a label.")
    return [[cell.strip() for cell in row] for row in rows]
