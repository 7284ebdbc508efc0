"""Runs each example briefly, on the data that ships in packages."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run_example(name, *arguments):
        plot = tmp_path / "plot.png"
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, *arguments, "--output", str(plot)])
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        plt.close("all")
        assert plt.imread(plot).std() > 0
        return names, capsys.readouterr().out

    return run_example


def numbers(pattern, output):
    found = [float(text.replace(",", "")) for text in re.findall(pattern, output)]
    assert found, output
    return found


@pytest.mark.slow
def test_quickstart(run):
    names, output = run("quickstart")
    assert numbers(r"Test accuracy: (\S+)%", output)[0] > 93
    assert numbers(r"total.* (\S+)%", output) == [90.0]
    # DDP's all-reduce has each of eight workers send 7/4 of its float32 weights at every step.
    size = sum(param.numel() for param in names["model"].parameters())
    assert numbers(r"would have sent (\S+)", output) == [8 * 7 * size * 600]
    assert 0 < numbers(r"Sent: (\S+) bytes", output)[0] < 8 * 7 * size * 600 / 20


@pytest.mark.slow
def test_mnist_l1(run):
    _, output = run("mnist_l1", "--steps", "400")
    ring, exact = numbers(r"(\S+)% test accuracy", output)
    assert min(ring, exact) > 88
    assert min(numbers(r"(\S+)% exact zeros", output)) > 40


@pytest.mark.slow
def test_cnn_prune(run):
    _, output = run("cnn_prune", "--steps", "700")
    dense, shrunk = numbers(r"(\S+) parameters", output)
    assert shrunk < dense / 2
    assert min(numbers(r"(\S+)% accuracy", output)) > 70


@pytest.mark.parametrize("model", ["transformer", "resnet"])
@pytest.mark.slow(sample=2)
def test_train_to_size(model, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["", model, "--steps", "10", "--output", str(tmp_path / "m")])
    runpy.run_path(str(EXAMPLES / "train_to_size.py"), run_name="__main__")
    dense, shrunk = numbers(r"(?:Dense|Shrunk): (\S+) parameters", capsys.readouterr().out)
    assert shrunk < dense / 2


def test_gnn_features(run):
    _, output = run("gnn_features", "--steps", "100", "--weight", "0.02")
    dense, sparse = numbers(r"with (\d+) of", output)
    assert 0 < sparse < dense


def test_sensor_network(run):
    names, _ = run("sensor_network")
    assert names["solution"].converged
    assert names["found"].numpy() == pytest.approx(names["central"], abs=1e-7)


@pytest.mark.slow
def test_theorem(run):
    _, output = run("theorem", "--points", "2")
    slopes, claims = numbers(r"power (\S+);", output), numbers(r"theory says (\S+)", output)
    assert slopes == pytest.approx(claims, abs=0.2)
