"""Estimate a = sin²θ from the good outcomes of circuits with k plain Grover steps."""
