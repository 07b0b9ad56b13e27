"""Instrument drivers behind the Rotator and Counter protocols."""
