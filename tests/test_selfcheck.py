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
    assert capsys.readouterr().out.count(" ok: ") == 6


@pytest.mark.parametrize("case", selfcheck._CASES[::3], ids=str)
def test_ranks_that_do_not_average_fail(case):
    right, alone = (selfcheck._train(case, workers, None, "cpu") for workers in (2, 1))
    assert selfcheck._verdict(case, [right, right]).startswith("ok")
    assert selfcheck._verdict(case, [alone, alone]).startswith("FAILED: off by")
    assert "different models" in selfcheck._verdict(case, [right, alone])
