"""Learning rules, initial weights and gradient checks."""
