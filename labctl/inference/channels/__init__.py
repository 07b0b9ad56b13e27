"""Estimating a channel of one photon, by way of its Choi state."""
