"""Reads and writes files: recordings, sets of trials, models, checkpoints, reports and NIR graphs.

`read.py` is where the reading of a recording starts. It picks a reader from `tables/` (text) or
`containers/` (binary files), and both kinds share the rules in `event_list.py` and `layouts.py`.
"""
