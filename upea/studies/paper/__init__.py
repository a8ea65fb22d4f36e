"""Reproduce the figures of "Unbiased Quantum Phase Estimation", and test the paper's claims."""
