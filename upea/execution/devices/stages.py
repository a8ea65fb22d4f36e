"""The transpiler stages that a provider attaches to its backend."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import generate_preset_pass_manager

from upea.builders.plan import Plan
from upea.errors import InputError
from upea.execution.base import Compiled
from upea.execution.catalog import DeviceEntry
from upea.execution.devices.couplings import known_couplings, stated_couplings
from upea.execution.devices.transpiling import compile_for


def compile_for_provider(
    plan: Plan, seed: int, backend: BackendV2, measured: DeviceEntry | None = None, **options: Any
) -> Compiled:
    """Transpile with the provider's own translation, if that can take unbound parameters."""
    options["couplings"] = known_couplings(
        stated_couplings(backend), backend.target, measured or DeviceEntry()
    )
    if hasattr(backend, "get_translation_stage_plugin"):
        method = backend.get_translation_stage_plugin()
        with contextlib.suppress(TypeError, InputError):
            return compile_for(
                plan, seed, target=backend.target, translation_method=method, **options
            )
    return compile_for(plan, seed, target=backend.target, **options)


def final_stages(backend: BackendV2 | None) -> Callable[[QuantumCircuit], QuantumCircuit] | None:
    """Return the provider's translation and scheduling, if it has its own.

    They may bring angles into the device's range, so they must see each setting's values.
    """
    names = [n for n in ("translation", "scheduling") if hasattr(backend, f"get_{n}_stage_plugin")]
    if not names:
        return None
    manager = generate_preset_pass_manager(0, backend=backend)
    stages = [stage for name in names if (stage := getattr(manager, name)) is not None]

    def finished(circuit: QuantumCircuit) -> QuantumCircuit:
        for stage in stages:
            circuit = stage.run(circuit)
        return circuit

    return finished
