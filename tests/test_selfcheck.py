import pytest
import torch

from torchdprox import selfcheck


def test_without_a_gpu_it_says_that_nothing_was_checked(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    assert selfcheck.main([]) == 2
    assert "no GPU here, so nothing was checked" in capsys.readouterr().out


@pytest.mark.slow
def test_two_ranks_pass_on_the_cpu(monkeypatch, capsys):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    assert selfcheck.main(["--cpu"]) == 0
    assert capsys.readouterr().out.count(" ok: ") == len(selfcheck._CASES)


@pytest.mark.parametrize("workers", [2, 4])
@pytest.mark.parametrize("case", selfcheck._CASES, ids=str)
@pytest.mark.slow(sample=3)
def test_ranks_that_average_only_at_the_end_fail(case, workers, monkeypatch):
    right = selfcheck._train(case, workers, None, "cpu")
    with monkeypatch.context() as patch:
        patch.setattr(selfcheck, "_network", lambda *_, **__: None)
        alone = [selfcheck._train(case, workers, rank, "cpu") for rank in range(workers)]
    assert selfcheck._verdict(case, [right] * workers).startswith("ok")
    assert selfcheck._verdict(case, [sum(alone) / workers] * workers).startswith("FAILED: off by")
    assert "different models" in selfcheck._verdict(case, alone)


def test_the_report_says_how_far_the_ranks_got(tmp_path, capsys):
    assert not selfcheck._report(1, tmp_path)
    assert "torch's own all-reduce did not work" in capsys.readouterr().out
    (tmp_path / "connected-0").touch()
    torch.save(selfcheck._train(selfcheck._CASES[0], 1, None, "cpu"), tmp_path / "0-0.pt")
    assert not selfcheck._report(1, tmp_path)
    first, second, *rest = capsys.readouterr().out.splitlines()
    assert " ok: " in first
    assert second.endswith("FAILED: it did not finish")
    assert all(line.endswith("not run") for line in rest)


@pytest.mark.slow
def test_one_rank_passes(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    assert selfcheck._run_ranks(1, False, str(tmp_path)) == ""
    assert selfcheck._report(1, tmp_path)
