import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from torchdprox.replicas import Replicas

M = 3


class Custom(nn.Module):
    """Top-level tensors, a tie, a reused layer, a frozen weight and a reassigned buffer."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))
        self.register_buffer("average", torch.zeros(4))
        self.register_buffer("offset", torch.ones(4), persistent=False)
        self.first, self.second = nn.Linear(4, 4), nn.Linear(4, 4)
        self.second.weight = self.first.weight
        self.again = self.first
        self.first.bias.requires_grad_(False)
        self.loss = nn.MSELoss()

    def forward(self, x):
        self.average = 0.5 * self.average + x.mean(0)
        return (
            self.again(self.second(self.first(x).tanh())) * self.scale + self.average + self.offset
        )


class Branching(nn.Module):
    """Changes its input, a buffer and an attribute before it does what vmap cannot."""

    def __init__(self):
        super().__init__()
        self.norm, self.up, self.down = nn.BatchNorm1d(4), nn.Linear(4, 2), nn.Linear(4, 2)
        self.calls = 0

    def forward(self, x):
        self.calls += 1
        h = self.norm(x.mul_(2)) * self.calls
        return self.up(h) if x.sum() > 0 else self.down(h)


class Remembering(nn.Linear):
    def __init__(self):
        super().__init__(4, 2)
        self.cache = {}

    def forward(self, x):
        return super().forward(x - self.cache.setdefault("first", x.mean(0)))


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.rnn = kind(4, 3)

    def forward(self, x):
        return self.rnn(x)[0]


def floats(*shape):
    return lambda: torch.randn(M, *shape, dtype=torch.float64)


def tokens():
    return torch.randint(4, (M, 6, 2))


def mlp():
    return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(True), nn.Linear(8, 2))


def cnn():
    return nn.Sequential(nn.Conv2d(2, 3, 3), nn.BatchNorm2d(3, momentum=None), nn.MaxPool2d(2))


def attention():
    return nn.TransformerEncoderLayer(4, 2, 8, dropout=0.0, batch_first=True)


# A model, its input, and whether it must vectorise.
CASES = {
    "mlp": (mlp, floats(5, 4), True),
    "linear on sequences": (lambda: nn.Linear(16, 12), floats(2, 3, 16), True),
    "cnn": (cnn, floats(4, 2, 6, 6), True),
    "custom": (Custom, floats(3, 4), True),
    "attention": (attention, floats(2, 5, 4), True),
    "spectral norm": (
        lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(4, 3)),
        floats(5, 4),
        False,
    ),
    "embedding": (lambda: nn.Embedding(4, 3, padding_idx=1, sparse=True), tokens, True),
    "bounded embedding": (lambda: nn.Embedding(4, 3, max_norm=1.0, sparse=True), tokens, False),
    "embedding bag": (lambda: nn.EmbeddingBag(4, 3, sparse=True), tokens, False),
    "branching": (Branching, floats(5, 4), False),
    "remembering": (Remembering, floats(5, 4), False),
    "lstm": (lambda: Recurrent(nn.LSTM), floats(5, 2, 4), False),
    "gru": (lambda: Recurrent(nn.GRU), floats(5, 2, 4), False),
}


def unlike_workers(model, **options):
    """Replicas with different weights, and the same models built without its help."""
    workers = Replicas(model, M, **options).double()
    plain = [copy.deepcopy(model).double() for _ in range(M)]
    with torch.no_grad():
        for name, stacked in workers.named_parameters():
            stacked.add_(0.3 * torch.randn_like(stacked))
            for i in range(M):
                plain[i].get_parameter(name).copy_(stacked[i])
    return workers, plain


def dense_gradient(parameter):
    return torch.zeros_like(parameter) if parameter.grad is None else parameter.grad.to_dense()


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("in_turn", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_follows_separate_models(case, in_turn):
    build, draw, vectorises = CASES[case]
    workers, plain = unlike_workers(build(), vectorize=False if in_turn else vectorises or None)
    for training in (True, True, False):
        x = draw()
        expected = torch.stack(
            [model.train(training)(x[i].clone()) for i, model in enumerate(plain)]
        )
        output = workers.train(training)(x)
        torch.testing.assert_close(output, expected)
        expected.sin().sum().backward()
        workers.loss(lambda y: y.sin().sum(), output).backward()
    x = draw()
    clones = [copy.deepcopy(workers)]
    if case != "spectral norm":  # torch refuses to pickle parametrized modules.
        clones.append(pickle.loads(pickle.dumps(workers)))
    for i, model in enumerate(plain):
        torch.testing.assert_close(workers.worker(i).state_dict(), model.state_dict())
        for stacked, own in zip(workers.parameters(), model.parameters(), strict=True):
            torch.testing.assert_close(dense_gradient(stacked)[i], dense_gradient(own))
    expected = torch.stack([model(x[i].clone()) for i, model in enumerate(plain)])
    torch.testing.assert_close(workers.worker(-1)(x[-1].clone()), expected[-1])
    for clone in clones:
        torch.testing.assert_close(clone(x.clone()), expected)


def test_keeps_names_ties_and_classes_and_shares_no_memory():
    model = Custom()
    before = copy.deepcopy(model.state_dict())
    workers = Replicas(model, M)
    assert workers.size == M
    assert list(workers.state_dict()) == list(before)
    assert [(n, p.requires_grad, p.shape) for n, p in workers.named_parameters()] == [
        (n, p.requires_grad, (M, *p.shape)) for n, p in model.named_parameters()
    ]
    assert workers.second.weight is workers.first.weight
    assert type(workers.first) is nn.Linear
    one = workers.worker(0)
    assert type(one) is Custom
    assert one.second.weight is one.first.weight
    for tensor in workers.state_dict().values():
        assert tensor.is_contiguous()
        tensor.add_(1)
    torch.testing.assert_close(model.state_dict(), before)
    torch.testing.assert_close(one.state_dict(), before)
    assert Replicas(mlp(), M)[3].weight.shape == (M, 2, 8)


@pytest.mark.parametrize("assign", [False, True])
def test_loads_a_state_dict(assign):
    source, _ = unlike_workers(Custom())
    target = Replicas(Custom(), M).double()
    x = floats(3, 4)()
    source(x)
    target.load_state_dict(copy.deepcopy(source.state_dict()), assign=assign)
    torch.testing.assert_close(target(x), source(x))


@pytest.mark.parametrize("vectorize", [True, False])
def test_dropout_is_independent(vectorize):
    workers, x = Replicas(nn.Dropout(), M, vectorize=vectorize), torch.ones(M, 200)
    assert len(workers(x).unique(dim=0)) == M
    assert torch.equal(workers.eval()(x), x)


@pytest.mark.parametrize("vectorize", [True, False])
def test_nested_inputs_and_outputs(vectorize):
    class Model(nn.Module):
        def forward(self, pair, power, *, extra):
            return [pair[0] ** power, {"sum": pair[1] + extra["z"], "nothing": None}]

    x, y, z = torch.randn(3, M, 2)
    output = Replicas(Model(), M, vectorize=vectorize)((x, y), 2, extra={"z": z})
    assert isinstance(output, tuple)
    torch.testing.assert_close(output, (x**2, {"sum": y + z, "nothing": None}))


def test_a_replaced_submodule_is_used():
    workers = Replicas(Recurrent(nn.GRU), M)
    workers.rnn = nn.Identity()
    x = torch.randn(M, 2, 4)
    torch.testing.assert_close(workers(x), x[:, 0])


def test_unequal_shards():
    workers, plain = unlike_workers(mlp())
    xs = [torch.randn(n, 4).double() for n in (2, 5, 3)]
    ys = [torch.randint(2, (len(x),)) for x in xs]
    expected = [F.cross_entropy(model(x), y) for model, x, y in zip(plain, xs, ys, strict=True)]
    torch.testing.assert_close(
        workers.losses(F.cross_entropy, workers(xs), ys), torch.stack(expected)
    )


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("self_loops", [False, True])
def test_each_worker_caches_its_own_graph(self_loops, listed):
    from torch_geometric.nn import GCNConv

    workers, plain = unlike_workers(GCNConv(4, 2, cached=True, add_self_loops=self_loops))
    for _ in range(2):
        x, edges = floats(6, 4)(), torch.randint(6, (M, 2, 9))
        output = workers(list(x), list(edges)) if listed else workers(x, edge_index=edges)
        torch.testing.assert_close(list(output), [plain[i](x[i], edges[i]) for i in range(M)])


@pytest.mark.parametrize(
    "loss_fn",
    [
        F.cross_entropy,
        nn.CrossEntropyLoss(torch.tensor([1.0, 2, 3]), ignore_index=1, label_smoothing=0.1),
        lambda output, target: output[target > 0].sum(),
    ],
)
def test_loss_is_the_sum_over_workers(loss_fn):
    outputs, targets = torch.randn(M, 9, 3), torch.randint(3, (M, 9))
    expected = sum(loss_fn(output, target) for output, target in zip(outputs, targets, strict=True))
    torch.testing.assert_close(Replicas(mlp(), M).loss(loss_fn, outputs, targets), expected)


def test_a_genuine_error_surfaces_and_leaves_vmap_on():
    calls = []
    model = nn.Sequential(nn.Embedding(4, 2))
    model.register_forward_hook(lambda *_: calls.append(1))
    workers = Replicas(model, M)
    with pytest.raises(IndexError, match="out of range") as error:
        workers(torch.tensor([[4], [0], [0]]))
    assert error.value.__context__ is None
    workers(tokens())
    assert len(calls) == 1


def test_linear_gradients_need_no_copy():
    workers = Replicas(nn.Linear(16, 8), M)
    (gradient,) = torch.autograd.grad(workers(torch.randn(M, 4, 16)).square().sum(), workers.weight)
    assert gradient.is_contiguous()


@pytest.mark.parametrize(("build", "shape"), [(mlp, (5, 4)), (cnn, (4, 2, 6, 6))])
def test_autocast(build, shape):
    model, x, y = build(), torch.randn(M, *shape), torch.randint(2, (M, shape[0]))
    workers = Replicas(model, M, vectorize=True)

    def loss_fn(output, target):
        return F.cross_entropy(output.flatten(1), target)

    with torch.autocast("cpu", torch.bfloat16):
        output, expected = workers(x), model(x[1])
        losses, expected_loss = workers.losses(loss_fn, output, y), loss_fn(expected, y[1])
    torch.testing.assert_close(output[1], expected, atol=0.05, rtol=0.05)
    torch.testing.assert_close(losses[1], expected_loss, atol=0.05, rtol=0.05)
    losses.sum().backward()
    assert workers[0].weight.grad.dtype == torch.float32


@pytest.mark.parametrize(("build", "vectorize"), [(mlp, True), (mlp, None), (Branching, None)])
@pytest.mark.slow
def test_compile(build, vectorize):
    if vectorize and torch.__version__ < "2.7":
        pytest.skip("this torch cannot capture a context manager")
    workers, plain = unlike_workers(build(), vectorize=vectorize)
    compiled = torch.compile(workers, backend="aot_eager", fullgraph=bool(vectorize))
    for _ in range(2):
        x = floats(5, 4)()
        expected = torch.stack([model(x[i].clone()) for i, model in enumerate(plain)])
        torch.testing.assert_close(compiled(x), expected)
    torch.testing.assert_close(workers.worker(1).state_dict(), plain[1].state_dict())


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda w: w(torch.randn(5, 4)), "leading axis of 3 workers"),
        (lambda w: w([torch.randn(5, 4)] * 2), "list of 2 items"),
        (lambda w: w(torch.randn(5, 4).numpy()), "No input has a worker axis"),
        (lambda w: w.worker(M), "no worker 3"),
        (lambda w: w.loss(torch.square, torch.randn(M, 2)), "one number"),
        (lambda w: w.loss(F.mse_loss, torch.randn(M, 2), torch.randn(2)), "Target 0"),
        (lambda w: Replicas(w, 2), "plain nn.Module"),
        (lambda w: Replicas(mlp(), 0), "positive integer"),
        (lambda w: Replicas(nn.LazyLinear(2), 2), "one batch first"),
    ],
)
def test_refusals(action, message):
    with pytest.raises(ValueError, match=message):
        action(Replicas(mlp(), M))


def test_forcing_vmap_reports_why_it_fails():
    with pytest.raises(RuntimeError, match="data-dependent control flow"):
        Replicas(Branching(), M, vectorize=True)(torch.randn(M, 5, 4))


@pytest.mark.parametrize("order", [1, 2, "inf"])
def test_each_worker_is_clipped_as_torch_clips_it_alone(order):
    workers = Replicas(Custom(), M)
    assert workers.clip_grad_norm_(1.0).tolist() == [0] * M
    alone = [workers.worker(i) for i in range(M)]
    for name, param in workers.named_parameters():
        if param.requires_grad:
            rows = [size * torch.randn(param.shape[1:]) for size in (0.001, 10, torch.nan)]
            param.grad = torch.stack(rows)
            for model, row in zip(alone, rows, strict=True):
                model.get_parameter(name).grad = row
    with pytest.raises(RuntimeError, match=r"workers \[2\]"):
        workers.clip_grad_norm_(1.0, order, error_if_nonfinite=True)
    norms = workers.clip_grad_norm_(1.0, order)
    for i, model in enumerate(alone):
        expected = [nn.utils.clip_grad_norm_(model.parameters(), 1.0, order)]
        expected += [p.grad for p in model.parameters() if p.requires_grad]
        found = [norms[i], *(p.grad[i] for p in workers.parameters() if p.requires_grad)]
        torch.testing.assert_close(found, expected, equal_nan=True)
