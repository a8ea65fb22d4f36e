"""The presentation of results as text, HTML, JSON and plots. Nothing here imports Qiskit."""
