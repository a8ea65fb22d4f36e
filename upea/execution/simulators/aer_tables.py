"""The errors in a `NoiseModel`. This is the only code that reads Aer's private attributes.

The public `to_dict` loses which errors are the same object, and takes seconds for a large device.
"""

from __future__ import annotations

from dataclasses import dataclass

from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError

from upea.errors import ExecutionError

Qubits = tuple[int, ...]


@dataclass(frozen=True)
class ErrorTables:
    """Gate errors by name and readout errors, on all qubits (`default`) or on some (`local`)."""

    default: dict[str, QuantumError]
    local: dict[str, dict[Qubits, QuantumError]]
    default_readout: ReadoutError | None
    local_readout: dict[Qubits, ReadoutError]
    has_passes: bool = False

    @classmethod
    def of(cls, model: NoiseModel) -> ErrorTables:
        """Return a model's tables."""
        try:
            return cls(
                model._default_quantum_errors,
                model._local_quantum_errors,
                model._default_readout_error,
                model._local_readout_errors,
                bool(model._custom_noise_passes),
            )
        except AttributeError:
            raise ExecutionError(
                "This version of qiskit-aer stores a noise model in a way that upea cannot read. "
                "Upgrade upea, or install qiskit-aer 0.18."
            ) from None
