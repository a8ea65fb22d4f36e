"""Coverage on problems and devices that played no part in setting the noise allowance."""

from __future__ import annotations

from benchmarks.devices import (
    DOUBLED,
    amplitude,
    generic,
    near_eigenstate,
    phase_gate,
    repeated,
    summary,
)


def rows():
    own = {"backends_file": DOUBLED}
    yield summary("Iterative phase gate", phase_gate, 300, 0.9, iterative=True)
    yield summary("Near-eigenstates", near_eigenstate, 100, 0.9)
    for backend in ("realistic_fez", "realistic_sherbrooke"):
        for make in (repeated, generic, amplitude):
            yield summary(f"{make.__name__} on {backend}", make, 200, 0.9, backend=backend, **own)
