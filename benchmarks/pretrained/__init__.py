"""Fine-tuning of pretrained models, beside DDP, federated averaging and DiLoCo."""
