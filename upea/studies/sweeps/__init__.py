"""Sweeps over problems, methods and noise."""
