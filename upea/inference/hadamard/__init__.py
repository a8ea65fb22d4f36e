"""Estimate phases and energies from one-ancilla Hadamard tests at many powers of U.

`data` turns a record into arrays, `priors` and `model` define the statistical model, and
`likelihood` maximises it. `selection` and `joint` find the eigenphases, and `fit` puts these steps
together. `angles` does the same for the angle of a device's own gate or delay.
"""
