"""Good circuits: flattening, controls, oracles and product formulas. Nothing here reads a file."""
