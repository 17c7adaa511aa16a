"""Fits one cell by the likelihood of its spikes under escape noise."""
