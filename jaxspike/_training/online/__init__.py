"""The online rule: a pure step over a stretch of time, and a driver for whole recordings."""
