"""The record of a run: all that its analysis needs, as plain data. Nothing here imports Qiskit.

`record.py` has the record and its JSON file, `schema.py` its descriptive fields, `tables.py` its
settings and counts, and `migrations.py` the upgrades from older versions of the file format.
"""
