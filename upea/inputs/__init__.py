"""What users hold, as Qiskit and NumPy objects. A file for each format."""
