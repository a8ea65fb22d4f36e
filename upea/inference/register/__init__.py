"""Estimate phases from the outcomes of a counting register, measured at once or bit by bit.

`model.py` defines the likelihood, `likelihood.py` maximises it, and `selection.py` chooses the
number of levels and whether there is noise. `fit.py` joins these steps in `RegisterFit`, and
`checks.py` widens the intervals for what the chosen model cannot rule out.
"""
