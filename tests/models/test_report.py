import sys

import pytest
import torch
from matplotlib import pyplot
from torch import nn

from torchdprox import report, topology
from torchdprox.replicas import Replicas


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def sparse_model():
    model = nn.Sequential(nn.Conv1d(2, 3, 2), nn.BatchNorm1d(3), nn.Linear(4, 2))
    model[0].weight.data[1] = 0
    model[2].weight.data[:, :2] = 0
    model[2].weight.data[0, 3] = 0
    return model


def history(*errors):
    run = report.History()
    for step, error in enumerate(errors):
        run.append(gradients=step, rounds=3 * step, error=error, accuracy=0.5 + step / 10)
    return run


def test_sparsity_table():
    found = report.sparsity(sparse_model())
    assert (found.zeros, found.size, found.fraction, found["2"].dead_columns) == (9, 20, 0.45, 2)
    assert str(found).splitlines() == [
        "layer     shape  size  zeros  sparsity  dead rows  dead columns",
        "0.weight  3x2x2    12      4     33.3%        1/3           0/2",
        "2.weight    2x4     8      5     62.5%        0/2           2/4",
        "total              20      9     45.0%",
    ]


def test_sparsity_of_one_worker():
    model = sparse_model()
    workers = Replicas(model, 3)
    workers[0].weight.data[2] = 0
    assert report.sparsity(workers) == report.sparsity(model)
    assert report.sparsity(workers, worker=2)["0"].dead_rows == 3
    with pytest.raises(ValueError, match="no worker 3"):
        report.sparsity(workers, worker=3)


def test_a_model_of_vectors_reports_them():
    found = report.sparsity(nn.ParameterList([torch.tensor([0.0, 1, 0]), torch.tensor(0.0)]))
    assert str(found).splitlines()[-1].split() == ["total", "4", "3", "75.0%"]


def test_plot_sparsity():
    model = sparse_model()
    assert len(report.plot_sparsity(model).axes) == 2
    figure, ax = pyplot.subplots()
    assert report.plot_sparsity(model, layers="2", ax=ax) is figure
    assert ax.images[0].get_array().tolist() == [[0, 0, 1, 0], [0, 0, 1, 1]]
    with pytest.raises(ValueError, match="one axes per panel"):
        report.plot_sparsity(model, ax=ax)


def test_plot_topology():
    (ax,) = report.plot_topology(topology.ring(5)).axes
    assert len(ax.collections[0].get_segments()) == 5
    cycle = topology.from_matrix((torch.eye(4) + torch.eye(4).roll(1, 0)) / 2)  # i sends to i + 1.
    (ax,) = report.plot_topology(cycle).axes
    points = [tuple(point) for point in ax.collections[1].get_offsets()]
    arrows = {(points.index(t.xyann), points.index(t.xy)) for t in ax.texts if not t.get_text()}
    assert arrows == {(0, 1), (1, 2), (2, 3), (3, 0)}


def test_plot_history():
    runs = {"fast": history(1, 1e-4, 0), "slow": history(1, 0.5)}
    error, accuracy = report.plot_history(runs, x="rounds").axes
    assert (error.get_yscale(), accuracy.get_yscale()) == ("log", "linear")
    assert error.lines[1].get_xydata().tolist() == [[0, 1], [3, 0.5]]
    assert [text.get_text() for text in error.get_legend().get_texts()] == ["fast", "slow"]
    assert report.plot_history(history(-1, 500), y="error").axes[0].get_yscale() == "linear"
    for options in ({"x": "bytes"}, {"y": "loss"}):
        with pytest.raises(ValueError, match="Choose"):
            report.plot_history(runs, **options)


def test_plots_name_the_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"torchdprox\[plot\]"):
        report.plot_sparsity(sparse_model())
