"""The record of a run, its file and its migrations. Nothing here imports Qiskit."""
