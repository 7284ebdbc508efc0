import copy
import pickle
import random

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, prune

from torchdprox.replicas import Replicas
from torchdprox.shrink import shrink

LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)


def widths(model):
    return [len(module.weight) for module in model.modules() if isinstance(module, LAYERS)]


def kill(layer, rows=(), columns=()):
    layer.weight.data[list(rows)] = 0
    layer.weight.data[:, list(columns)] = 0
    return layer


def shrunk(model, *shape):
    """Shrink without an example, and compare with the untouched model."""
    model, x = model.double(), torch.randn(*shape, dtype=torch.float64)
    before = copy.deepcopy(model.state_dict())
    small = shrink(model)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    torch.testing.assert_close(small(x), model.eval()(x), rtol=1e-9, atol=1e-9)
    return small


def random_stack(rng):
    axes = rng.randint(0, 3)
    x = torch.randn(3, 2, *[5] * axes)
    model = nn.Sequential()

    def sized(name):
        return getattr(nn, name.format(max(x.dim() - 2, 1)))

    def add(module):
        nonlocal x
        for name, tensor in module.state_dict().items():
            if tensor.is_floating_point():
                tensor.uniform_(0.5 if name == "running_var" else -1, 1)
        if isinstance(module, LAYERS):
            share = rng.choice([0, 0.3, 0.6, 0.6, 1])
            kill(
                module,
                *(
                    [i for i in range(n) if rng.random() < p]
                    for n, p in zip(module.weight.shape, (share, 0.15), strict=False)
                ),
            )
        elif hasattr(module, "num_features") and module.affine and rng.random() < 0.3:
            module.weight.data[0] = 0
        model.append(rng.choice([module, nn.Sequential(module)]))
        x = module.eval()(x)

    def add_operations():
        for _ in range(rng.randint(0, 4)):
            width = x.shape[1]
            options = [nn.ReLU(inplace=rng.random() < 0.5), nn.Sigmoid(), nn.GELU(), nn.Dropout()]
            options += [nn.PReLU(width), sized("BatchNorm{}d")(width, affine=rng.random() < 0.8)]
            options += [sized("BatchNorm{}d")(width, track_running_stats=False)]
            if x.dim() > 2 and x.shape[2] > 2:
                options += [sized("MaxPool{}d")(2, 1, 1), sized("AdaptiveAvgPool{}d")(3)]
                options += [sized("AvgPool{}d")(3, 1, 1, False, c) for c in (True, True, False)]
                options += [sized("AvgPool{}d")(2, ceil_mode=True)]
            add(rng.choice(options))

    for _ in range(rng.randint(1, 3) if axes else 0):
        padding = rng.choice([0, 1, "same", "valid"])
        kernel = rng.choice([1, 3]) if x.shape[2] > 2 else 1
        mode = rng.choice(["zeros", "zeros", "replicate"])
        options = {"padding": padding, "padding_mode": mode, "bias": rng.random() < 0.7}
        add(sized("Conv{}d")(x.shape[1], rng.randint(1, 5), kernel, **options))
        add_operations()
    add(nn.Flatten())
    for _ in range(rng.randint(1, 3)):
        add_operations()
        add(nn.Linear(x.shape[1], rng.randint(2, 6), bias=rng.random() < 0.7))
    return model, (3, 2, *[5] * axes)


@pytest.mark.slow
def test_random_stacks_keep_their_outputs():
    before = after = 0
    for seed in range(150):
        torch.manual_seed(seed)
        model, shape = random_stack(random.Random(seed))
        small = shrunk(model, *shape)
        assert widths(shrink(small)) == widths(small)
        layers = [module for module in small.modules() if isinstance(module, LAYERS)]
        for layer in layers[1:]:
            if not isinstance(layer, nn.Linear) and layer.in_channels > 1:
                assert layer.weight.transpose(0, 1).flatten(1).any(1).all()
        before, after = before + sum(widths(model)), after + sum(widths(small))
    assert after < 0.7 * before


def test_removals_cascade_both_ways():
    first, second, third, last = (nn.Linear(4, 4) for _ in range(4))
    kill(first, rows=[0])
    second.weight.data[1, 1:] = 0  # Reads only a constant.
    kill(last, columns=[2])
    third.weight.data[[0, 1, 3], 3] = 0  # Read only by an unread unit.
    model = nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), third, nn.Tanh(), last)
    small = shrunk(model, 5, 4)
    assert widths(small) == [3, 2, 3, 4]
    assert (small[2].in_features, small[2].out_features) == (3, 2)


def test_a_wholly_dead_layer():
    model = nn.Sequential(nn.Linear(3, 4), kill(nn.Linear(4, 4), range(4)), nn.Linear(4, 2, False))
    assert widths(shrunk(model, 5, 3)) == [1, 1, 2]


@pytest.mark.parametrize(
    ("between", "padding", "width"),
    [(nn.Identity(), 0, 2), (nn.Identity(), 1, 3), (nn.AvgPool2d(3, 1, 1), 0, 3)],
)
def test_padding_keeps_one_constant_channel(between, padding, width):
    first, last = kill(nn.Conv2d(1, 6, 3), range(4)), nn.Conv2d(6, 2, 3, padding=padding)
    model = nn.Sequential(first, nn.Sigmoid(), between, last)
    assert widths(shrunk(model, 2, 1, 8, 8)) == [width, 2]


def test_linear_layers_on_sequences():
    model = nn.Sequential(kill(nn.Linear(3, 4), [1]), nn.Sigmoid(), nn.Flatten(), nn.Linear(20, 2))
    assert widths(shrunk(model, 2, 5, 3)) == [3, 2]


class Net(nn.Module):
    def __init__(self, flatten, features=16):
        super().__init__()
        self.conv = kill(nn.Conv2d(1, 4, 3), [0, 2])
        self.fc1, self.fc2 = kill(nn.Linear(features, 5), [4]), nn.Linear(5, 3)
        self.flatten = flatten

    def forward(self, x):
        x = F.max_pool2d(F.leaky_relu(self.conv((x - 0.5).view(-1, 1, 6, 6)), 0.2), 2)
        x = F.dropout(self.fc1(self.flatten(x)).tanh(), training=self.training)
        return F.log_softmax(self.fc2(1 - 2 * torch.sigmoid(x)), dim=1)


@pytest.mark.parametrize(
    ("flatten", "features", "keeps_class"),
    [
        (lambda x: torch.flatten(x, 1), 16, True),
        (lambda x: x.view(x.size(0), -1), 16, True),
        (lambda x: x.reshape((x.shape[0], -1)), 16, True),
        (lambda x: x.mean((2, -1)), 4, True),
        pytest.param(
            lambda x: F.avg_pool2d(x, x.size(3)).flatten(start_dim=1),
            4,
            True,
            marks=pytest.mark.skipif(torch.__version__ < "2.7", reason="torch.fx cannot trace it"),
        ),
        (lambda x: F.avg_pool2d(x, 2, 2, 1).flatten(1), 16, True),
        (lambda x: x.view(-1, 16), 16, False),
    ],
)
def test_custom_modules(flatten, features, keeps_class):
    small = shrunk(Net(flatten, features), 3, 36)
    assert small.conv.out_channels < 4
    assert widths(small)[1:] == [4, 3]
    assert isinstance(small, Net) == keeps_class
    if not keeps_class:
        saved, x = pickle.dumps(small), torch.randn(2, 36).double()
        assert b"torchdprox" not in saved
        torch.testing.assert_close(pickle.loads(saved)(x), small(x))


class Wired(nn.Module):
    def __init__(self, wiring):
        super().__init__()
        self.a, self.b, self.wiring = kill(nn.Linear(4, 4), [0]), nn.Linear(4, 4), wiring

    def forward(self, x):
        return self.wiring(self, x)


def around(module):
    return nn.Sequential(kill(nn.Linear(4, 4), [0]), module, nn.Linear(4, 4))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Wired(lambda m, x: m.b(m.a(x) + x)), "residual"),
        (Wired(lambda m, x: (h := m.a(x), m.b(h))), "branches"),
        (Wired(lambda m, x: m.b(m.a(m.a(x)))), "shared"),
        (Wired(lambda m, x: m.b(m.a(x)) @ m.a.weight), "shared"),
        (Wired(lambda m, x: m.b(h := m.a(x)) / h.size(1)), "size"),
        (Wired(lambda m, x: m.b(F.dropout(m.a(x)))), "dropout"),
        (Wired(lambda m, x: m.b(m.a(x)) if x.sum() > 0 else x), "cannot trace"),
        (around(nn.LayerNorm(4)), "LayerNorm"),
        (around(nn.Softmax(1)), "Softmax"),
        (around(nn.MaxPool1d(3, 1, 1)), "MaxPool1d"),
        (nn.Sequential(kill(nn.Conv1d(4, 4, 1), [0]), nn.Linear(4, 4)), "Cannot remove"),
        (nn.Sequential(nn.Conv1d(4, 4, 1), nn.Conv1d(4, 4, 1, groups=2)), "grouped"),
        (Replicas(around(nn.ReLU()), 2), r"workers.worker\(0\)"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ValueError, match=message):
        shrink(model)


def test_layer_norm_away_from_dead_units_is_fine():
    model = nn.Sequential(nn.Linear(4, 4), nn.LayerNorm(4), around(nn.ReLU()))
    assert widths(shrunk(model, 5, 4)) == [4, 3, 4]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("wrap", "source"),
    [
        (lambda layer: prune.identity(layer, "weight"), "weight_mask"),
        (lambda layer: prune.identity(prune.identity(layer, "bias"), "weight"), "weight_orig"),
        (nn.utils.weight_norm, "weight_g"),
        (nn.utils.spectral_norm, "weight_orig"),
        (parametrizations.weight_norm, "parametrizations.weight.original0"),
        (parametrizations.spectral_norm, "parametrizations.weight.original"),
    ],
)
def test_computed_weights_become_plain(wrap, source):
    model = nn.Sequential(wrap(nn.Linear(4, 5)), nn.Sigmoid(), wrap(nn.Linear(5, 2)))
    model[0].state_dict()[source][:2] = 0
    small = pickle.loads(pickle.dumps(shrunk(model, 3, 4)))
    plain = nn.Sequential(nn.Linear(4, 3), nn.Sigmoid(), nn.Linear(3, 2))
    assert type(small[0]) is nn.Linear
    assert sorted(small.state_dict()) == sorted(plain.state_dict())
    small.load_state_dict(plain.state_dict())


def test_the_example_catches_what_tracing_misses():
    model, x = around(nn.Sigmoid()), torch.randn(5, 4)
    assert widths(shrink(torch.compile(model, backend="eager"), x)) == [3, 4]
    model[0].register_forward_hook(lambda module, args, output: output.flip(1))
    with pytest.raises(ValueError, match="does not reproduce"):
        shrink(model, x)
