"""Read phases and energies from one ancilla's Hadamard tests, at many powers."""
