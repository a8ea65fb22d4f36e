"""Circuits for a Hamiltonian's time evolution: Trotter steps, and qubit tapering."""
