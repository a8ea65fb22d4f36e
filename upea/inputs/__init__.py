"""Readers that turn users' files and objects into Qiskit objects, arrays and records."""
