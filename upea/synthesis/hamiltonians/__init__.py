"""Circuits for a Hamiltonian's evolution."""
