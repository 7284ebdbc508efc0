"""Sparse training, against pruning."""
