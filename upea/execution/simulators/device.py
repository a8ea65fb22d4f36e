"""Simulate a device from its target: gate errors, decay at all times, and coherent errors."""

import contextlib
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Floats, Ints, Rng
from upea.builders.plan import Histogram, Plan, Program
from upea.errors import InputError, excerpt
from upea.execution import base
from upea.execution.base import Compiled, Device, LocalRunner, Quote
from upea.execution.catalog import FakeEntry, plain_name
from upea.execution.devices.fidelity import coupled_pairs, stated_couplings
from upea.execution.devices.transpiling import check_capable, compile_for
from upea.execution.simulators.device_steps import NoisySteps, noisy_steps
from upea.execution.simulators.hidden import HiddenErrors
from upea.parallel import on_all_cores
from upea.progress import track
from upea.records.tables import Counts

# Steps times amplitudes times shots: a task takes a fraction of a second.
_WORK_A_TASK = 2**30
_SHOTS_A_TASK, _ANGLES_A_TASK = (64, 2**13), 2**22
# Each core holds an amplitude for 16 shots at once, in single precision.
_BYTES_AN_AMPLITUDE = 136 * (os.cpu_count() or 1)


class DeviceRunner(LocalRunner):
    """A device's model, with all its errors times `scale`."""

    has_chip = True

    def __init__(self, name: str, device: Any, entry: FakeEntry, scale: float = 1.0) -> None:
        self.name, self._target, self._entry, self._scale = name, device.target, entry, scale
        self._device = device
        self._couplings = _couplings_of(device) if entry.stated_zz is True else {}
        if not isinstance(entry.stated_zz, bool):
            self._couplings = dict.fromkeys(coupled_pairs(self._target), 1e3 * entry.stated_zz)

    def compile(self, plan: Plan, seed: int) -> Compiled:
        check_capable(plan, self._target)
        how: dict[str, Any] = {"couplings": self._couplings, "noise_scale": self._scale}
        how |= {"level": self._entry.optimization_level, "layout": self._entry.layout}
        return compile_for(plan, seed, target=self._target, fast_measurements=True, **how)

    def check_size(self, plan: Plan, qubits: int) -> None:
        base.check_memory(qubits, plan, bytes_each=_BYTES_AN_AMPLITUDE)

    def chip(self, qubits: Sequence[int] | None) -> Device:
        return Device(self._target, self._device.name, self._device)

    def quote(self, compiled: Compiled) -> Quote:
        """Say what IBM's service would charge for this run on the real device."""
        from upea.execution.ibm import limits

        with contextlib.suppress(InputError):  # past its limits, which a simulator does not have
            seconds = limits.Jobs(compiled, self._device, limits.Additions(), None).seconds
            return Quote(sum(seconds), len(seconds))
        return Quote()

    def noisy_steps(self, compiled: Compiled, rng: Rng) -> Iterator[list[NoisySteps]]:
        """Draw the coherent errors, and return what the device does to each circuit's groups."""
        hidden = HiddenErrors.draw(self._target, self._entry, self._scale, rng, self._couplings)
        scale = self._scale * self._entry.staleness
        return (noisy_steps(x.circuit, self._target, hidden, scale) for x in compiled.programs)

    def batches(self, compiled: Compiled, rng: Rng) -> Iterator[Counts]:
        from upea.execution.simulators.trajectories import sample_bits

        plan, circuits = compiled.plan, self.noisy_steps(compiled, rng)
        trend, tasks = rng.normal(size=(2, self._target.num_qubits)), []
        for program, groups in zip(compiled.programs, circuits, strict=True):
            work = sum((len(steps.steps) + 1) * max(2**steps.qubits, 32) for steps in groups)
            most = int(np.clip(_WORK_A_TASK * len(groups) // work, *_SHOTS_A_TASK))
            if waits := max(len(steps.waits) for steps in groups):
                most = min(most, max(_ANGLES_A_TASK // (waits + program.values.shape[1]), 16))
            shots = plan.shots[program.rows]
            for rows, each in base.in_batches(shots, max(1, most // int(shots.max())), most):
                tasks.append((program, groups, rows, each, base.draw_seed(rng)))

        def run(task: tuple[Program, list[NoisySteps], Ints, int, int]) -> Counts:
            program, groups, rows, shots, seed = task
            bits = np.zeros((len(rows), shots, program.circuit.num_clbits), np.uint8)
            own = np.random.default_rng(seed)
            for steps in groups:
                angles = program.values[rows]
                if len(steps.waits):  # no two shots are alike, so each is a row
                    times = (program.rows[rows] / len(plan.shots)).repeat(shots)
                    wander = self._wander(steps, times, trend, own)
                    angles = np.hstack([angles.repeat(shots, axis=0), wander])
                read = sample_bits(steps, angles, len(rows) * shots // len(angles), own)
                read = read.reshape(len(rows), shots, len(steps.bits))
                bits[..., steps.bits] = self._with_crosstalk(read, steps.neighbours, own)
            return plan.tally(program.rows[rows], _histograms(bits), program.copies)

        yield from track(on_all_cores(run, tasks), f"Simulating on {self.name}", len(tasks))

    def _wander(self, steps: NoisySteps, times: Floats, trend: Floats, rng: Rng) -> Floats:
        """Return each wait's phase in each shot. `times` are shares of the whole run.

        The drift has a mean of 0, so that a qubit's detuning is its mean over the run.
        """
        qubits, index = np.unique(steps.waits[:, 0].astype(int), return_inverse=True)
        slow = np.cos(np.pi * np.outer(times, [1, 2])) @ trend[:, qubits]
        khz = self._entry.drift_khz * slow + self._entry.jitter_khz * rng.normal(size=slow.shape)
        return np.asarray(-2e3 * np.pi * self._scale * khz[:, index] * steps.waits[:, 1])

    def _with_crosstalk(
        self, bits: NDArray[np.uint8], neighbours: Ints, rng: Rng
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
    packed = np.packbits(bits, axis=-1, bitorder="little")
    rows = np.ascontiguousarray(packed).view(f"V{packed.shape[-1]}")[..., 0].tolist()
    return [{int.from_bytes(x, "little"): n for x, n in Counter(row).items()} for row in rows]


@cache
def fake_device(device: str) -> Any:
    """Return one of qiskit-ibm-runtime's fake devices, named as in "kingston"."""
    from qiskit_ibm_runtime import fake_provider

    for name in dir(fake_provider):
        is_device = name.startswith("Fake") and "Provider" not in name
        if is_device and plain_name(name) == plain_name(device):
            return getattr(fake_provider, name)()
    raise InputError(f"device: there is no fake device {excerpt(device)}; try kingston or fez")
