"""How an estimate looks: text, HTML, JSON and plots. Nothing here imports Qiskit."""
