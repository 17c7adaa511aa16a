"""Helpers that every other part uses: checks of arguments, units of time and progress bars."""
