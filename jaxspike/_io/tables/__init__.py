"""Text tables, however they were saved."""
