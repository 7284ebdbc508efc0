"""Ranks, slow links and timing, for all benchmarks."""
