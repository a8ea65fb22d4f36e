"""Choose the runner for whatever the user gave as `backend`.

A runner compiles and runs circuits on one kind of backend. An entry is a named backend in
`backends.yaml`. Most runners are imported only once they are chosen, since they are slow to load.
"""

from qiskit_aer.noise import NoiseModel

from upea.errors import InputError
from upea.execution import catalog
from upea.execution.base import Runner
from upea.execution.simulators.aer import AerRunner
from upea.execution.simulators.shortcut import ShortcutRunner
from upea.files import PathLike

_CANNOT_SCALE_NOISE = (
    "noise_scale applies only to a NoiseModel, a fake device, or the name of a noisy simulator. "
    "Leave out noise_scale, or choose such a backend."
)


def choose_runner(backend: object, path: PathLike | None, noise_scale: float | None) -> Runner:
    """Return the runner for a name in `backends.yaml`, a backend, a sampler or a noise model.

    `path` is the user's `backends.yaml`, if they gave one. `noise_scale` multiplies the errors of
    a simulated backend.
    """
    if isinstance(backend, str):
        return _named(backend, catalog.find_backend(backend, path), path, noise_scale)
    if isinstance(backend, catalog.FakeEntry):  # a sweep passes its modified copy of a named entry
        return _named(f"a model of {backend.device}", backend, path, noise_scale)
    from upea.execution.objects import is_fake_device, runner_for

    if noise_scale is not None and isinstance(backend, NoiseModel):
        from upea.execution.simulators.noise import scaled_model

        backend = scaled_model(backend, noise_scale)
    elif noise_scale is not None and not is_fake_device(backend):
        raise InputError(_CANNOT_SCALE_NOISE)
    return runner_for(backend, path, 1.0 if noise_scale is None else noise_scale)


def _named(
    name: str, entry: catalog.Entry, path: PathLike | None, noise_scale: float | None
) -> Runner:
    """Return the runner for an entry of `backends.yaml`.

    The caller's `noise_scale` multiplies the entry's own, and the runner's name shows the product.
    """
    if noise_scale is not None and not catalog.is_scalable(entry):
        raise InputError(_CANNOT_SCALE_NOISE)
    if isinstance(entry, catalog.IbmEntry):
        from upea.execution.ibm.options import EntrySource
        from upea.execution.ibm.runner import IbmRunner

        return IbmRunner(entry, EntrySource(name, path))
    if isinstance(entry, catalog.ExactEntry):
        return ShortcutRunner(name)
    scale = entry.noise_scale * (1.0 if noise_scale is None else noise_scale)
    if scale != 1:
        name += f" (noise × {scale:g})"
    if isinstance(entry, catalog.FakeEntry):
        from upea.execution.simulators.device import DeviceRunner, fake_device

        return DeviceRunner(name, fake_device(entry.device), entry, scale)
    if entry.noise is None:
        return AerRunner(name)
    from upea.execution.simulators.noise import ModelNoise, uniform_model

    model = uniform_model(entry.noise, scale)
    return AerRunner(name, None if model.is_ideal() else ModelNoise(model))
