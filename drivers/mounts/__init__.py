"""Rotation mounts, one module per family."""
