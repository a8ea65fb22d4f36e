"""What a ground energy would cost on a fault-tolerant machine. Nothing here builds a circuit.

`schedule.py` chooses the window and the repeats, and `step_costs.py` counts the Toffoli gates of
one step of a walk. `methods.py` shares out the error for each way of encoding the Hamiltonian.
`budget.py` joins them, and `result.py` presents the outcome.
"""
