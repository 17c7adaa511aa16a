"""Reads and writes files: recordings, sets of trials, models, checkpoints, reports and NIR graphs.

`read.py` is where the reading of a recording starts. Text, and the arrays that `containers/` finds
in binary files, become a `Table`, whose spikes `tables/` finds.
"""
