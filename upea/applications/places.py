"""Choose what a survey measures on a device, how deep, and which places run side by side."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import rustworkx
from qiskit.transpiler import Target

from upea.builders.schedules import MAX_REPEATS, rungs_for, slope_depth, slope_ladder
from upea.execution.devices.fidelity import coupled_pairs
from upea.execution.devices.scheduling import lifetimes, stated, tick_of, whole_ticks
from upea.records.schema import Probe
from upea.synthesis.controls import Qubits

# The unit of a wait, which tells detunings apart within ±500 kHz.
_SECONDS = 1e-6
# Where no lifetime or error is stated, a modest one is assumed.
_UNSTATED_SECONDS, _UNSTATED_ERROR = 50e-6, 3e-3
# A qubit that is misread so often has next to no signal.
_DEAD_READOUT = 0.4


class TargetQuantity(NamedTuple):
    """An angle to measure, and the loss of its signal at each repeat."""

    operation: Literal["detuning", "sx", "zz", "cz"]
    qubits: Qubits
    decay: float


class Places:
    """The working qubits and couplers among those asked for, and what was left out."""

    def __init__(self, target: Target, qubits: Sequence[int], quantities: Sequence[str]) -> None:
        self._target, self._pairs = target, coupled_pairs(target)
        self._lifetimes = np.array(lifetimes(target))
        self._lifetimes[np.isinf(self._lifetimes)] = _UNSTATED_SECONDS
        self.qubits = [qubit for qubit in qubits if self._works(qubit)]
        pairs = [pair for pair in self._pairs if set(pair) <= set(self.qubits)]
        self.couplers = [pair for pair in pairs if self._has_gate(pair)]
        self.skipped = [
            f"dead {name}: {', '.join('-'.join(map(str, each)) for each in dead)}"
            for name, dead in (
                ("qubits", [(qubit,) for qubit in qubits if qubit not in self.qubits]),
                ("couplers", [pair for pair in pairs if pair not in self.couplers]),
            )
            if dead
        ]
        self.quantities = []
        for name in quantities:
            if lack := self._lacks(name):
                self.skipped.append(f"{name}: {lack}")
            else:
                self.quantities.append(name)

    def rounds(self) -> Iterator[list[Probe]]:
        """Yield probes of one kind that can run side by side, as no coupler joins any two."""
        circuit = 0
        for sought in self._sought():
            for group in self._apart(sought):
                most = MAX_REPEATS if group[0].operation in ("sx", "cz") else math.inf
                depths = [int(min(slope_depth(each.decay), most)) for each in group]
                rungs = rungs_for(max(depths))
                probes = [
                    self._probe(each, circuit, number, slope_ladder(depth, rungs)[0].tolist())
                    for number, (each, depth) in enumerate(zip(group, depths, strict=True))
                ]
                circuit += len(probes[0].powers)
                yield probes

    def _sought(self) -> Iterator[list[TargetQuantity]]:
        (t1, t2), echoes = self._lifetimes.T, []
        if "detuning" in self.quantities:
            yield [TargetQuantity("detuning", (q,), _SECONDS / t2[q]) for q in self.qubits]
        if "sx" in self.quantities:
            yield [TargetQuantity("sx", (q,), 2 * self._error("sx", (q,))) for q in self.qubits]
        if "zz" in self.quantities:  # the partner is at 1 for half the wait, and its decay is seen
            for pair in self.couplers:
                decays = {(a, b): 1 / t2[a] + 0.25 / t1[b] for a, b in (pair, pair[::-1])}
                both = [
                    TargetQuantity("zz", qubits, _SECONDS * decay)
                    for qubits, decay in decays.items()
                ]
                echoes.append(min(both, key=self._noisiness))
            yield echoes
        if {"cz", "cz_local"} & set(self.quantities):
            pairs = [x for x in self.couplers if self._target.instruction_supported("cz", x)]
            for order in (1, -1):
                yield [TargetQuantity("cz", x[::order], 1.1 * self._error("cz", x)) for x in pairs]

    def _noisiness(self, sought: TargetQuantity) -> float:
        return sought.decay / (1 - 2 * self._misread(sought.qubits[0]))

    def _misread(self, qubit: int) -> float:
        return stated(self._target, "measure", (qubit,), "error") or 0

    def _apart(self, sought: list[TargetQuantity]) -> list[list[TargetQuantity]]:
        graph: Any = rustworkx.PyGraph()
        graph.add_nodes_from(sought)
        for first, each in enumerate(sought):
            near = set(each.qubits).union(*(x for x in self._pairs if set(x) & set(each.qubits)))
            clashes = (n for n, other in enumerate(sought[:first]) if near & set(other.qubits))
            graph.add_edges_from_no_data([(first, second) for second in clashes])
        strategy = rustworkx.ColoringStrategy.Saturation
        colours = rustworkx.graph_greedy_color(graph, strategy=strategy)
        groups = defaultdict(list)
        for number, each in enumerate(sought):
            groups[colours[number]].append(each)
        return [groups[colour] for colour in sorted(groups)]

    def _probe(self, sought: TargetQuantity, circuit: int, number: int, powers: list[int]) -> Probe:
        before, tick = math.exp(-sought.decay * powers[-1] / 1.4), tick_of(self._target)
        wait = 2 * whole_ticks(_SECONDS / tick / 2, self._target) * tick
        return Probe(
            operation=sought.operation,
            qubits=sought.qubits,
            circuit=circuit,
            copy_number=number,
            powers=tuple(powers),
            seconds=wait if sought.operation in ("detuning", "zz") else 1,
            gate_fidelity=before,
            fidelity=before * (1 - self._misread(sought.qubits[0])),
        )

    def _error(self, name: str, qubits: Qubits) -> float:
        error = stated(self._target, name, qubits, "error")
        return _UNSTATED_ERROR if error is None else error

    def _works(self, qubit: int) -> bool:
        target, own = self._target, (qubit,)
        errors = (stated(target, name, own, "error") or 0 for name in target.operation_names)
        is_read = target.instruction_supported("measure", own)
        return is_read and max(errors) < 1 and self._misread(qubit) < _DEAD_READOUT

    def _has_gate(self, pair: Qubits) -> bool:
        gates = itertools.product(self._target.operation_names, (pair, pair[::-1]))
        return any(on in self._target[name] and self._error(name, on) < 1 for name, on in gates)

    def _lacks(self, quantity: str) -> str | None:
        needed = {"detuning": "delay", "zz": "delay", "cz_local": "cz"}.get(quantity, quantity)
        if needed not in self._target.operation_names:
            return f"the device has no {needed}"
        if quantity not in ("detuning", "sx") and not self.couplers:
            return "no working coupler joins these qubits"
        return None
