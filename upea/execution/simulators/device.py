"""Simulate a device from its target: gate errors, decay at all times, and coherent errors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Floats, Ints
from upea.builders.plan import Plan, Program
from upea.builders.rows import Histogram
from upea.errors import InputError, excerpt
from upea.execution.base import Compiled, LocalRunner, in_batches
from upea.execution.catalog import FakeEntry
from upea.execution.devices.couplings import coupled_pairs, stated_couplings
from upea.execution.devices.fidelity import outlook_on
from upea.execution.devices.transpiling import check_capable, compile_for
from upea.execution.memory import check_memory
from upea.execution.simulators.device_steps import HiddenErrors, NoisySteps, noisy_steps
from upea.parallel import on_all_cores
from upea.progress import track
from upea.records.tables import Counts

# Steps times amplitudes times shots: a task takes a fraction of a second.
_WORK_A_TASK = 2**27
_MAX_SHOTS_A_TASK = 2**15


class DeviceRunner(LocalRunner):
    """A device's model, with all its errors times `scale`."""

    def __init__(self, name: str, device: Any, entry: FakeEntry, scale: float = 1.0) -> None:
        self.name, self._target, self._entry, self._scale = name, device.target, entry, scale
        self._couplings = _couplings_of(device) if entry.stated_zz is True else {}
        if not isinstance(entry.stated_zz, bool):
            self._couplings = dict.fromkeys(coupled_pairs(self._target), 1e3 * entry.stated_zz)

    def compile(self, plan: Plan, seed: int) -> Compiled:
        check_capable(plan, self._target)
        check_memory(plan.qubits, plan)
        level, layout = self._entry.optimization_level, self._entry.layout
        compiled = compile_for(
            plan,
            seed,
            target=self._target,
            level=level,
            layout=layout,
            fast_measurements=True,
            couplings=self._couplings,
        )
        check_memory(compiled.cost.qubits or 0, plan)
        if self._scale == 1:
            return compiled
        return replace(
            compiled,
            outlook=outlook_on(compiled.circuit, self._target, self._scale, self._couplings),
        )

    def noisy_steps(self, compiled: Compiled, rng: np.random.Generator) -> list[NoisySteps]:
        """Draw the coherent errors, and return what the device does to each circuit."""
        hidden = HiddenErrors.draw(self._target, self._entry, self._scale, rng, self._couplings)
        scale = self._scale * self._entry.staleness
        return [noisy_steps(x.circuit, self._target, hidden, scale) for x in compiled.programs]

    def batches(self, compiled: Compiled, rng: np.random.Generator) -> Iterator[Counts]:
        from upea.execution.simulators.trajectories import sample_bits

        plan, tasks = compiled.plan, []
        for program, steps in zip(compiled.programs, self.noisy_steps(compiled, rng), strict=True):
            work = (len(steps.steps) + 1) * max(2**steps.qubits, 32)
            most = min(max(1, _WORK_A_TASK // work), _MAX_SHOTS_A_TASK)
            shots = plan.shots[program.rows]
            for rows, each in in_batches(shots, max(1, most // (int(shots.max()) + 1)), most):
                tasks.append((program, steps, rows, each, rng.integers(2**32, size=len(rows))))

        trend = rng.normal(size=(2, self._target.num_qubits))

        def run(task: tuple[Program, NoisySteps, Ints, int, Ints]) -> Counts:
            program, steps, rows, shots, seeds = task
            angles, own = program.values[rows], np.random.default_rng(seeds)
            if len(steps.waits):  # no two shots are alike, so each is a row
                times = (program.rows[rows] / len(plan.shots)).repeat(shots)
                angles = np.hstack(
                    [angles.repeat(shots, axis=0), self._wander(steps, times, trend, own)]
                )
                seeds = own.integers(2**32, size=len(angles))
            bits = sample_bits(steps, angles, len(rows) * shots // len(angles), seeds)
            bits = self._with_crosstalk(bits.reshape(len(rows), shots, -1), steps.neighbours, own)
            return plan.tally(program.rows[rows].tolist(), _histograms(bits))

        yield from track(on_all_cores(run, tasks), f"Simulating on {self.name}", len(tasks))

    def _wander(
        self, steps: NoisySteps, times: Floats, trend: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return each wait's phase in each shot. `times` are shares of the whole run."""
        qubits, index = np.unique(steps.waits[:, 0].astype(int), return_inverse=True)
        slow = np.column_stack([np.cos(np.pi * times), np.sin(np.pi * times)]) @ trend[:, qubits]
        khz = self._entry.drift_khz * slow + self._entry.jitter_khz * rng.normal(size=slow.shape)
        return np.asarray(-2e3 * np.pi * self._scale * khz[:, index] * steps.waits[:, 1])

    def _with_crosstalk(
        self, bits: NDArray[np.uint8], neighbours: Ints, rng: np.random.Generator
    ) -> NDArray[np.uint8]:
        """With some chance, a qubit is read as its neighbour is."""
        chance, read = self._entry.readout_crosstalk * self._scale, bits.copy()
        for ours, theirs in [*neighbours, *neighbours[:, ::-1]] if chance else ():
            copied = rng.random(bits.shape[:2]) < chance
            read[..., ours] = np.where(copied, bits[..., theirs], read[..., ours])
        return read


_couplings_of = lru_cache(maxsize=8)(stated_couplings)


def _histograms(bits: NDArray[np.uint8]) -> list[Histogram]:
    """Count each row's shots. `bits` is indexed [row, shot, classical bit]."""
    width = bits.shape[-1]
    places = np.array([1 << bit for bit in range(width)], np.int64 if width < 63 else object)
    return [Counter(row) for row in (bits @ places).tolist()]


@cache
def fake_device(device: str) -> Any:
    """Return one of qiskit-ibm-runtime's fake devices, named as in "kingston"."""
    from qiskit_ibm_runtime import fake_provider

    wanted = device.lower().replace("_", "").removeprefix("fake").removeprefix("ibm")
    for name in dir(fake_provider):
        if name.lower() in (f"fake{wanted}", f"fake{wanted}v2") and "Provider" not in name:
            return getattr(fake_provider, name)()
    raise InputError(f"device: there is no fake device {excerpt(device)}; try kingston or fez")
