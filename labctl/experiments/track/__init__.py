"""Follow a state that changes."""
