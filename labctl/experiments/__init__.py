"""The jobs that a bench can do. Each chooses its settings and says when to stop."""
