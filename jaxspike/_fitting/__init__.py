"""Fits a network to a recording, and scores it on a part that it has not seen."""
