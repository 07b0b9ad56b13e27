"""Test a bench's instruments and its light, before anything is measured."""
