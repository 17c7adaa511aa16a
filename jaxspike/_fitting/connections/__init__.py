"""Tests each input for a connection, and measures its size and latency."""
