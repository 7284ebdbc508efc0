"""A GCN whose graph is split over four workers, with group lasso choosing its input features."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from example_data import load_graph
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch.nn.functional import cross_entropy
from torch_geometric.nn import GCN
from torch_geometric.utils import to_scipy_sparse_matrix
from tqdm import trange

import torchdprox as tdp

WORKERS = 4

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cora", type=Path, help="cora.npz from github.com/shchur/gnn-benchmark")
parser.add_argument("--steps", type=int, default=400)
parser.add_argument("--weight", type=float, default=5e-3, help="of the group lasso")
parser.add_argument("--output", default="gnn_features.png")
args = parser.parse_args()

torch.manual_seed(0)
graph = load_graph(args.cora)
graph.labelled = torch.rand(graph.num_nodes) < 0.6
# This order keeps neighbours close, so that cutting it into parts loses few edges.
adjacency = to_scipy_sparse_matrix(graph.edge_index, num_nodes=graph.num_nodes).tocsr()
order = torch.tensor(reverse_cuthill_mckee(adjacency).tolist())
parts = [graph.subgraph(nodes) for nodes in order.tensor_split(WORKERS)]
print(f"The parts keep {sum(part.num_edges for part in parts) / graph.num_edges:.0%} of the edges.")


def loss(scores: torch.Tensor, labels: torch.Tensor, labelled: torch.Tensor) -> torch.Tensor:
    return cross_entropy(scores[labelled], labels[labelled])


def each(attribute: str) -> list[torch.Tensor]:
    return [part[attribute] for part in parts]  # Replicas gives item i of a list to worker i.


def train(name: str, prox: tdp.prox.Operator | None) -> tdp.report.History:
    torch.manual_seed(1)
    gcn = GCN(graph.num_features, 16, num_layers=2, out_channels=int(graph.y.max()) + 1)
    workers, gossip = tdp.Replicas(gcn, WORKERS), tdp.SimulatedGossip(tdp.topology.ring(WORKERS))
    groups = tdp.param_groups(workers, layers={"convs.0.lin": prox})
    optimizer = tdp.DProx(groups, lr=0.1, weight_decay=5e-3, communicator=gossip)
    optimizer.attach(workers)
    history = tdp.report.History()
    for step in trange(1, args.steps + 1, desc=name):
        optimizer.zero_grad()
        scores = workers(each("x"), each("edge_index"))
        workers.loss(loss, scores, each("y"), each("labelled")).backward()
        optimizer.step()
        if step % 10 == 0 or step == args.steps:
            optimizer.finalize()
            model = workers.worker(0)
            optimizer.train()
            correct = model(graph.x, graph.edge_index).argmax(1) == graph.y
            accuracy = correct[~graph.labelled].float().mean()
            features = int(model.convs[0].lin.weight.any(0).sum())
            history.append(gradients=step, accuracy=accuracy, features=features)
    print(f"{name}: {accuracy:.1%} test accuracy with {features} of {graph.num_features} features")
    return history


histories = {
    "all features": train("all features", None),
    "group lasso": train("group lasso", tdp.prox.GroupLasso(args.weight, dim=1)),
}
figure, panels = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
tdp.report.plot_history(histories, ax=panels).savefig(args.output)
