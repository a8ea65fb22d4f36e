"""Classical computations on a problem. No estimate is taken from them.

Each module states how its cost grows with the number of qubits, because a run on a noisy or real
backend should rely only on work whose cost is polynomial.

- Polynomial: `commutator_bound`, `mean_field`, `mixture`, `moments` and `step_scales`.
- Capped at a fixed amount of work, whatever the number of qubits: `expansion`.
- Exponential: `krylov`, `simulation` and `sectors`.
- Exponential for small systems, and polynomial beyond a limit of size: `symmetries` and
  `trotter_error`.
"""
