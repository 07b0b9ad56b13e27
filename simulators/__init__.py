"""A simulated bench, and byte-level emulators of the instruments."""
