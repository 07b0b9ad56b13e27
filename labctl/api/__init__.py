"""The public interface: `Lab`, and a function for each command."""
