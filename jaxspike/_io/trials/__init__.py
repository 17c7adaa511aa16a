"""Reads data sets of many short trials, each with a label.

`read` picks one of the readers `heidelberg`, `sensors` and `table`. Each returns `RawTrials`, which
`read` checks and turns into `Trials`.
"""
