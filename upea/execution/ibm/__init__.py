"""IBM's service. qiskit-ibm-runtime is imported only once a connection is needed."""
