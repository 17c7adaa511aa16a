"""Reads text tables, however they were saved.

A file passes through `text` (the encoding and comments), `sniff` and `opening` (the separator and
the header), and `table` (the cells), before `read` decides where its trains are.

These modules import pyarrow, so the rest of the library imports them only when it reads a table.
"""
