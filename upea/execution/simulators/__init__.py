"""Aer, exact sampling and noise models."""
