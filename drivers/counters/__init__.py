"""Photon counters, coincidence units and power meters: one module per family."""
