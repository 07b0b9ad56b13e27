"""A bench: its file, the model of what it measures, and its instruments, real or simulated."""
