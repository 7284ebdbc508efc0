import torch
import torch.distributed as dist
from torch import nn

import torchdprox as tdp

dist.init_process_group("gloo")
model = nn.Sequential(nn.Linear(20, 256), nn.ReLU(), nn.Linear(256, 1))  # No DDP wrapper.
network = tdp.AllReduce(compression="int2")
optimizer = tdp.Streaming(torch.optim.AdamW(model.parameters(), lr=1e-3), network)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
optimizer.attach(model, scheduler)

for step in range(1, 301):
    inputs = torch.randn(32, 20)
    loss = nn.functional.mse_loss(model(inputs), inputs[:, :3].sum(1, keepdim=True))
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()  # A part of the model leaves, and travels during the next step.
    scheduler.step()
    if step in (1, 100, 200, 300) and dist.get_rank() == 0:
        print(f"step {step}: loss {loss.item():.3f}, {network.bytes_sent:,} bytes sent")

optimizer.finalize()  # Every rank now holds the same model.
dist.destroy_process_group()
