"""The control loop: choose, move, check the landing, count, journal, update."""
