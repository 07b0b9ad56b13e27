"""The version of labctl."""

__version__ = "0.2.0"
