"""Adaptive state tomography."""

from labctl.experiments.tomography.experiment import Tomography, simulate

__all__ = ["Tomography", "simulate"]
