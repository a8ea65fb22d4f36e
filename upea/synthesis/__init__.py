"""Circuit synthesis: flattening, controlled circuits, oracles and product formulas.

Nothing in this package reads a file or simulates a circuit.
"""
