"""The sweep of known light that calibrates the analysers."""
