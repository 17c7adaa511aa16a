"""Finds the spikes in a `Table`, whether that came from text or from arrays.

`layouts` decides whether it has one spike a row (`event_list`), one train in each row or column
(`lines`), or counts in bins (`bins`). It goes by exact names (`headings`) and by the structure of
the values, and refuses a table that still has two readings.
"""
