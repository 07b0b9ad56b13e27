"""Adaptive state tomography."""
