"""Choose a run's evolution, form, size and copies, from forecasts of their errors.

`drafts.py` makes a plan and forecasts it, `objective.py` says which of two plans is better, and
`ranking.py` searches. `advice.py` reports on the result, and `extension.py` adds to a saved run.
"""
