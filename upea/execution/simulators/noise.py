"""Aer's noise models: reading, building and scaling them, and transpiling for them.

A model attaches errors to gates by name, so a circuit must be written in those very gates. An
error is *coherent* if it rotates states, and so adds up from gate to gate as a random one does not.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, reduce
from typing import Any, Literal

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import CPhaseGate, RXGate, get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import PTM, SuperOp
from qiskit.transpiler import CouplingMap, InstructionProperties, Target
from qiskit_aer import noise as aer_noise
from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError

from upea.builders.plan import Plan
from upea.errors import ExecutionError, InputError
from upea.execution.base import COHERENT_BIAS, Compiled, FidelityForecast
from upea.execution.catalog import Noise
from upea.execution.devices.transpiling import compile_for
from upea.synthesis.controls import Qubits, instructions


@dataclass(frozen=True)
class ErrorTables:
    """Gate errors by name and readout errors, on all qubits (`default`) or on some (`local`).

    Only this reads Aer's private attributes. The public `to_dict` loses which errors are the same
    object, and takes seconds for a large device.
    """

    default: dict[str, QuantumError]
    local: dict[str, dict[Qubits, QuantumError]]
    default_readout: ReadoutError | None
    local_readout: dict[Qubits, ReadoutError]
    has_passes: bool = False

    @classmethod
    def of(cls, model: NoiseModel) -> ErrorTables:
        """Return a model's tables."""
        try:
            gates = model._default_quantum_errors, model._local_quantum_errors
            readouts = model._default_readout_error, model._local_readout_errors
            return cls(*gates, *readouts, bool(model._custom_noise_passes))
        except AttributeError:
            raise ExecutionError(
                "This version of qiskit-aer stores a noise model in a way that upea cannot read. "
                "Upgrade upea, or install qiskit-aer 0.18."
            ) from None


class _ById:
    """Lets a cache take an unhashable object as its key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ById) and other.value is self.value


class ModelNoise:
    """A `NoiseModel`, on the device of `target` if there is one."""

    def __init__(
        self, model: NoiseModel, target: Target | None = None, coupling: CouplingMap | None = None
    ) -> None:
        self._model, self._target, self._coupling = model, target, coupling
        self._errors = ErrorTables.of(model)
        self._models: dict[Qubits, NoiseModel] = {}

    @cached_property
    def gate_errors(self) -> Literal["none", "random", "coherent"]:
        """The worst kind of error on the model's gates."""
        local = (error for errors in self._errors.local.values() for error in errors.values())
        errors = {id(error): error for error in (*self._errors.default.values(), *local)}
        # Aer's model of a device has thousands of errors, and none of them is coherent.
        if self._target is None and any(_is_coherent(_ById(each)) for each in errors.values()):
            return "coherent"
        return "random" if errors else "none"

    @property
    def couples_all(self) -> bool:
        """Whether the model stands for no device with a coupling of its own."""
        return self._target is None and not (self._coupling or self._noisy_pairs(2))

    def compile(self, plan: Plan, seed: int) -> Compiled:
        """Transpile to the gates that carry the noise, and warn if some of the noise misses."""
        if plan.decouple is True:
            raise InputError(
                "a noise model has no errors on idle qubits for decouple=True to undo: use a "
                "device, such as realistic_kingston"
            )
        if self._target is not None:
            compiled = compile_for(plan, seed, target=self._target)
        else:
            gates = self._gates if plan.runs_as_written else _basis(self._noisy)
            coupling = self._coupling or self._noisy_pairs(plan.qubits)
            compiled = compile_for(plan, seed, basis_gates=gates, coupling_map=coupling)
        if compiled.copies:
            return compiled
        used = Counter(instructions(compiled.circuit))
        fidelities = {key: self._fidelity(*key) for key in used}
        fidelity = math.prod(fidelities[key] ** times for key, times in used.items())
        are_pairs_noisy = [fidelities[key] < 1 for key in used if len(key[1]) == 2]
        notes = list(compiled.notes)
        if fidelity == 1:
            notes.append(
                "None of the noise model's errors applies to the gates or qubits that run, so this "
                "run is noiseless. Check the gates and qubits that the model names."
            )
        elif any(are_pairs_noisy) and not all(are_pairs_noisy):
            notes.append(
                "Some of the two-qubit gates that run have no error in the noise model, so the "
                "result may be too optimistic. Add errors for those pairs, in both directions."
            )
        errors = {key: error for key in used if (error := self._error(*key)) is not None}
        is_handled = plan.twirl or plan.runs_as_written
        if not is_handled and any(_is_coherent(_ById(error)) for error in errors.values()):
            notes.append(f"The noise model has coherent errors, and twirl is off. {COHERENT_BIAS}")
        gate_fidelity = math.prod(
            _process_fidelity(_ById(errors[key])) ** used[key] for key in errors
        )
        return replace(
            compiled, outlook=FidelityForecast(fidelity, gate_fidelity), notes=tuple(notes)
        )

    @property
    def _noisy(self) -> frozenset[str]:
        """The names of the operations that have errors."""
        return frozenset(self._model.noise_instructions)

    @property
    def _gates(self) -> list[str]:
        """The gates that count as the model's own. A delay counts only if it has an error."""
        known = get_standard_gate_name_mapping()
        stated = (x for x in self._model.basis_gates if x in known and known[x].num_qubits < 3)
        return sorted({*_basis(self._noisy), *stated} - ({"delay"} - self._noisy))

    def target_on(self, qubits: Sequence[int] | None) -> Target:
        """Return the model as a device. If it has no couplers, `qubits` are taken for a line."""
        if self._target is not None:
            return self._target
        coupling = self._coupling or self._noisy_pairs(2)
        if coupling is None and qubits is None:
            raise InputError(
                "this noise model does not say which qubits and couplers exist, so upea cannot "
                "choose them: list the qubits to measure, as in qubits=[0, 1]"
            )
        pairs = list(coupling or itertools.pairwise(sorted(qubits or ())))
        target = Target(num_qubits=coupling.size() if coupling else max(qubits or ()) + 1)
        known, single = get_standard_gate_name_mapping(), [(q,) for q in range(target.num_qubits)]
        for name in {*self._gates, "measure"} & known.keys():
            locations = pairs if known[name].num_qubits == 2 else single
            # A target states a gate's average error, which is its process error over 1 + 1/d.
            divisor = 1 if name == "measure" else 1 + 2.0 ** -known[name].num_qubits
            errors = {x: (1 - self._fidelity(name, x)) / divisor for x in locations}
            errors = {x: InstructionProperties(error=error) for x, error in errors.items()}
            target.add_instruction(known[name], errors)
        return target

    def model_on(self, qubits: Qubits) -> NoiseModel:
        """Return the noise of `qubits`, renumbered from 0."""
        if qubits not in self._models:
            self._models[qubits] = _rebuilt(self._model, lambda x: x, lambda x: x, qubits)
        return self._models[qubits]

    def _noisy_pairs(self, qubits: int) -> CouplingMap | None:
        """Return the pairs with errors of their own, if they form a device that is large enough."""
        if any(error.num_qubits == 2 for error in self._errors.default.values()):
            return None
        local = self._errors.local.values()
        pairs = CouplingMap(sorted({pair for errors in local for pair in errors if len(pair) == 2}))
        return pairs if pairs.size() >= qubits and pairs.is_connected() else None

    def _error(self, name: str, qubits: Qubits) -> QuantumError | None:
        local = self._errors.local.get(name, {})
        return local.get(qubits, self._errors.default.get(name))

    def _fidelity(self, name: str, qubits: Qubits) -> float:
        """Return the chance that an operation has no error, counting a measurement's misreading."""
        model, error = self._errors, self._error(name, qubits)
        fidelity = 1.0 if error is None else _process_fidelity(_ById(error))
        readout = model.local_readout.get(qubits, model.default_readout)
        if name == "measure" and readout is not None:
            fidelity *= float(np.diag(readout.probabilities).mean())
        return fidelity


@lru_cache(maxsize=4096)
def _process_fidelity(error: _ById) -> float:
    """Return the chance that an error does nothing: the trace of its superoperator, over d²."""
    channel = SuperOp(error.value.to_quantumchannel()).data
    return float(np.clip(np.trace(channel).real / len(channel), 0, 1))


@lru_cache(maxsize=4096)
def _is_coherent(error: _ById) -> bool:
    """Return whether an error rotates states, and does not only shrink or shift them."""
    # A rotation gives the Pauli transfer matrix opposite entries on the two sides of its diagonal.
    # Relaxation fills only one side.
    transfer = PTM(error.value.to_quantumchannel()).data.real
    return bool((transfer * transfer.T).min() < -1e-10)


@cache
def _basis(noisy: frozenset[str]) -> list[str]:
    """Return the noisy gates, with the fewest others that make them universal."""
    known = get_standard_gate_name_mapping()
    gates = sorted(name for name in noisy if name in known and 0 < known[name].num_qubits < 3)
    probe = QuantumCircuit(2)
    probe.u(0.3, 0.5, 0.7, 0)
    probe.cx(0, 1)
    for extra in ([], ["rz"], ["cx"], ["rz", "cx"], ["rz", "sx"]):
        try:
            transpile(probe, basis_gates=gates + extra, optimization_level=0)
        except QiskitError:
            continue
        return [*gates, *extra, "if_else"]
    return [*gates, "rz", "sx", "cx", "if_else"]


@lru_cache(maxsize=64)
def uniform_model(noise: Noise, scale: float) -> NoiseModel:
    """Return the model of a `noise` entry, on the gates sx, x and cz. Rz is free, as on devices."""
    model = NoiseModel(basis_gates=["rz", "sx", "x", "cz"])
    for name in ("sx", "x", "cz", "measure"):
        if errors := _gate_errors(noise, name, scale):
            model.add_all_qubit_quantum_error(reduce(QuantumError.compose, errors), name)
    if noise.readout:
        up, down = (min(1.0, scale * p) for p in noise.readout.model_dump().values())
        model.add_all_qubit_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]))
    return model


def _gate_errors(noise: Noise, name: str, scale: float) -> list[QuantumError]:
    """Return the over-rotation, depolarizing and relaxation errors of one operation, in order."""
    key = {"cz": "two_qubit", "measure": "measure"}.get(name, "one_qubit")
    errors = []
    if excess := scale * getattr(noise.over_rotation, key, 0):
        angle = excess * (np.pi / 2 if name == "sx" else np.pi)
        gate = CPhaseGate(angle) if name == "cz" else RXGate(angle)
        errors.append(aer_noise.coherent_unitary_error(gate.to_matrix()))
    if chance := scale * getattr(noise.depolarizing, key, 0):
        errors.append(aer_noise.depolarizing_error(min(1.0, chance), 2 if name == "cz" else 1))
    if noise.thermal and (microseconds := scale * getattr(noise.thermal, f"{key}_ns") / 1000):
        t1, t2 = noise.thermal.t1_us, noise.thermal.t2_us
        decay = aer_noise.thermal_relaxation_error(t1, t2, microseconds)
        errors.append(decay.tensor(decay) if name == "cz" else decay)
    return errors


def _rebuilt(
    model: NoiseModel, gate: Callable[[Any], Any], readout: Callable[[Any], Any], kept: Qubits = ()
) -> NoiseModel:
    """Return a copy of a model, with `gate` and `readout` applied to each error of those kinds.

    If any qubits are `kept`, the copy has the errors of those qubits alone, renumbered from 0.
    """
    tables, result = ErrorTables.of(model), NoiseModel(basis_gates=model.basis_gates)

    def on_kept(errors: dict[Qubits, Any]) -> list[tuple[Sequence[int], Any]]:
        inside = (each for each in errors.items() if set(each[0]) <= set(kept or each[0]))
        return [(list(map(kept.index, x)) if kept else x, error) for x, error in inside]

    for name, error in tables.default.items():
        result.add_all_qubit_quantum_error(gate(error), name, warnings=False)
    if tables.default_readout is not None:
        result.add_all_qubit_readout_error(readout(tables.default_readout), warnings=False)
    for name, errors in tables.local.items():
        for qubits, error in on_kept(errors):
            result.add_quantum_error(gate(error), name, qubits, warnings=False)
    for qubits, error in on_kept(tables.local_readout):
        result.add_readout_error(readout(error), qubits, warnings=False)
    return result


def scaled_model(model: NoiseModel, scale: float) -> NoiseModel:
    """Return a model whose errors strike `scale` times as often."""
    if ErrorTables.of(model).has_passes:
        raise InputError("noise_scale cannot scale a model's errors on delays: use a fake device")

    def gate(error: QuantumError) -> QuantumError:
        """Apply the error ⌊scale⌋ times, and once more with the chance of scale's fraction."""
        if _is_coherent(_ById(error)):
            raise InputError(
                "noise_scale cannot scale the coherent errors in this noise model: leave out "
                "noise_scale, and build a separate NoiseModel for each strength of noise"
            )
        idle = aer_noise.pauli_error([("I" * error.num_qubits, 1.0)])
        terms = list(zip(error.circuits, np.multiply(error.probabilities, scale % 1), strict=True))
        part = QuantumError([*terms, (idle.circuits[0], 1 - scale % 1)])
        if scale <= 1:
            return error if scale == 1 else part
        repeated = SuperOp(error.to_quantumchannel()).power(int(scale))
        return QuantumError(repeated.compose(part.to_quantumchannel()))

    def readout(error: ReadoutError) -> ReadoutError:
        wrong = error.probabilities * (1 - np.eye(len(error.probabilities))) * scale
        wrong /= np.maximum(wrong.sum(axis=1, keepdims=True), 1)
        return ReadoutError(wrong + np.diag(1 - wrong.sum(axis=1)))

    return _rebuilt(model, gate, readout)
