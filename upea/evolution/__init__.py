"""Evolutions: the ways to turn the powers of a unitary U into gates.

An evolution knows no backend and no form of circuit. `catalog.py` lists those of a Hamiltonian.
"""
