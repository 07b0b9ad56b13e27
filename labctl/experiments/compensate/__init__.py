"""Turn a compensator until the state is a target, and keep it there."""
