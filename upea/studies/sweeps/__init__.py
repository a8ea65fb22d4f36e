"""Sweeps, which run every combination of problems, methods, backends and sizes many times."""
