"""Runs the code samples of the README, the docs and the docstrings."""

import contextlib
import doctest
import importlib
import io
import os
import pkgutil
import re
import runpy
from pathlib import Path

import pytest
import torch.distributed as dist

import torchdprox
from tests.ranks import run_ranks

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("C*.md")), *sorted(ROOT.glob("docs/*.md"))]
SAMPLE = re.compile(r"^(<!-- torchrun -->\n+)?```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def samples(page, *, on_ranks):
    return [code for mark, code in SAMPLE.findall(page.read_text()) if bool(mark) == on_ranks]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if samples(page, on_ranks=False)], ids=lambda page: page.name
)
def test_samples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "page.py"
    script.write_text("\n".join(samples(page, on_ranks=False)))
    runpy.run_path(str(script), run_name="__main__")


def as_under_torchrun(rank, world_size, script):
    """Replace the test's process group by the environment from which a script builds its own."""
    store = dist.TCPStore("127.0.0.1", 0, is_master=True) if rank == 0 else None
    port = [store.port if store else None]
    dist.broadcast_object_list(port)
    dist.barrier()
    dist.destroy_process_group()
    os.chdir(script.parent)
    os.environ.update(
        RANK=str(rank),
        LOCAL_RANK=str(rank),
        WORLD_SIZE=str(world_size),
        LOCAL_WORLD_SIZE=str(world_size),
        MASTER_ADDR="127.0.0.1",
        MASTER_PORT=str(port[0]),
        TORCHELASTIC_RUN_ID="docs",
        TORCHELASTIC_USE_AGENT_STORE="True",
    )
    with contextlib.redirect_stdout(io.StringIO()) as output:
        runpy.run_path(str(script), run_name="__main__")
    return output.getvalue()


def test_the_first_example_is_the_demo_and_learns_on_few_bytes(tmp_path):
    (code,) = samples(README, on_ranks=True)
    assert code == (ROOT / "examples/train.py").read_text()
    script = tmp_path / "train.py"
    script.write_text(code)
    output, _ = run_ranks(as_under_torchrun, 2, script, timeout=150)
    reports = re.findall(r"loss (\S+), (\S+) bytes", output)
    assert float(reports[-1][0]) < float(reports[0][0]) / 10
    ddp_bytes = 300 * 4 * (21 * 256 + 257)
    assert 0 < int(reports[-1][1].replace(",", "")) < ddp_bytes / 30


@pytest.mark.slow
@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=f"{page.name}-{index}")
        for page in PAGES
        if page != README
        for index, code in enumerate(samples(page, on_ranks=True))
    ],
)
def test_samples_run_on_two_ranks(code, tmp_path):
    script = tmp_path / "sample.py"
    script.write_text(code)
    run_ranks(as_under_torchrun, 2, script, timeout=150)


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(torchdprox.__path__, "torchdprox.")]
    modules = map(importlib.import_module, names)
    results = [doctest.testmod(module, extraglobs={"tdp": torchdprox}) for module in modules]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
