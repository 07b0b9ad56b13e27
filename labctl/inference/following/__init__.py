"""Follow a state that changes, at a cost that does not grow with time."""
