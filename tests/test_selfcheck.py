from unittest import mock

import pytest
import torch

from torchdprox import selfcheck

CPU = torch.device("cpu")


def test_without_a_gpu_it_says_that_nothing_was_checked(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    assert selfcheck.main([]) == 2
    assert "no GPU here, so nothing was checked" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("gpus", "hip", "expected", "name"),
    [
        (8, None, ("cuda", 4, "nccl"), "CUDA"),
        (2, "6.4", ("cuda", 2, "nccl"), "ROCm 6.4"),
        (1, None, ("cuda", 2, "gloo"), "CUDA"),
        (0, None, ("mps", 2, "gloo"), "MPS"),
    ],
)
def test_each_kind_of_machine_gets_ranks_that_exchange(gpus, hip, expected, name, monkeypatch):
    cuda = mock.Mock(is_available=lambda: True, device_count=lambda: gpus, get_device_name=str)
    monkeypatch.setattr(torch, "cuda", cuda)
    monkeypatch.setattr(torch.version, "hip", hip)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: True)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    machine, names = selfcheck._find_gpus()
    assert machine == expected
    assert name in names
    assert any(case.network == "FSDP2" for case in selfcheck._cases(machine)) == (gpus > 1)


@pytest.mark.slow
def test_four_ranks_pass_on_the_cpu(monkeypatch, capsys):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    assert selfcheck.main(["--cpu"]) == 0
    report = capsys.readouterr().out
    assert report.count(" ok: ") == len(selfcheck._CASES)
    assert " ms to AdamW's step" in report


@pytest.mark.parametrize("ranks", [2, 4])
@pytest.mark.parametrize("case", selfcheck._CASES, ids=str)
@pytest.mark.slow(sample=3)
def test_ranks_that_average_only_at_the_end_fail(case, ranks, monkeypatch):
    right = selfcheck._train(case, ranks, None, CPU)
    with monkeypatch.context() as patch:
        patch.setattr(selfcheck, "_network", lambda *_, **__: None)
        alone = [selfcheck._train(case, ranks, rank, CPU) for rank in range(ranks)]
    assert selfcheck._verdict(case, [right] * ranks).startswith("ok")
    assert selfcheck._verdict(case, [sum(alone) / ranks] * ranks).startswith("FAILED: off by")
    assert "different models" in selfcheck._verdict(case, alone)


def test_an_all_reduce_that_returns_early_is_noticed(monkeypatch):
    broken = mock.Mock(get_backend=lambda: "gloo", get_world_size=lambda: 2)
    monkeypatch.setattr(selfcheck, "dist", broken)
    with pytest.raises(RuntimeError, match="all-reduce of ones gave 1"):
        selfcheck._all_reduce_ones(CPU)


def test_the_report_says_how_far_the_ranks_got(tmp_path, capsys):
    machine = selfcheck._Machine("cpu", 1, "gloo")
    assert not selfcheck._report(machine, tmp_path)
    assert "torch's own all-reduce did not work" in capsys.readouterr().out
    (tmp_path / "connected-0").touch()
    torch.save(selfcheck._train(selfcheck._CASES[0], 1, None, CPU), tmp_path / "0-0.pt")
    assert not selfcheck._report(machine, tmp_path)
    first, second, *rest = capsys.readouterr().out.splitlines()
    assert " ok: " in first
    assert second.endswith("FAILED: it did not finish")
    assert all(line.endswith("not run") for line in rest)
