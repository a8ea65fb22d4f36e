"""The backends that are simulated on this machine.

- `aer` runs circuits on Qiskit Aer, and `noise` supplies Aer's noise models.
- `shortcut` replaces the system's qubits by its eigenphases, when there is no noise.
- `device` is upea's own simulator of a noisy device. `hidden` draws the device's coherent errors,
  `device_steps` adds all errors to a circuit, and `trajectories` samples shots from the result,
  with the vector instructions that `lanes` defines.
"""
