"""Runs that survive kills, freezes and partitions."""
