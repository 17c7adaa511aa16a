"""Data sets of many short trials, each with a label."""
