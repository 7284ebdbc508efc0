"""Adapters for training frameworks. Each needs its own extra, and is imported by name."""
