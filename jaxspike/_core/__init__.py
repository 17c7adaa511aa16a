"""The numerical engine: one potential, one spike search and one implicit rule."""
