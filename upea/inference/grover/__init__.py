"""Estimate a = sin²θ from circuits that apply k uncontrolled Grover steps, for several powers k.

Such a set of circuits is a ladder. `model.py` defines its likelihood, `search.py` maximises that,
`correction.py` removes the estimate's bias, and `goodness.py` tests the model. `fit.py` joins these
steps in `GroverFit`, and `checks.py` widens the interval for what the model cannot rule out.
`merging.py` joins the ladders of copies that ran side by side.
"""
