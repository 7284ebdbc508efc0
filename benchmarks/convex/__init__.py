"""Convex problems, against tuned peers."""
