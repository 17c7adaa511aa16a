"""The paper's online rule (Eq 14 to 16): one update after each output or desired spike.

There are two ways in: `rule` is a pure `init` and `step`, and `learn` goes through a whole
recording. Both call `advance`, which runs one segment of time. Within it, `loop` interleaves
searching, firing and updating, and `update` holds the mathematics of one update.
"""
