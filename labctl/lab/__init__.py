"""An open bench, and the one loop that measures on it: retries, Ctrl-C, a blocked beam and the journal."""
