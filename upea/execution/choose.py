"""Find the runner for whatever the user gave as `backend`, and load no other."""

from qiskit_aer.noise import NoiseModel

from upea.errors import InputError
from upea.execution import catalog
from upea.execution.base import Runner
from upea.execution.simulators.aer import AerRunner
from upea.execution.simulators.shortcut import ShortcutRunner
from upea.files import PathLike

_UNSCALABLE = "noise_scale applies only to a NoiseModel, a fake device, or a noisy backend's name"


def choose_runner(backend: object, path: PathLike | None, noise_scale: float | None) -> Runner:
    """Return the runner for a name in `backends.yaml`, a backend, a sampler or a noise model."""
    if isinstance(backend, str):
        return _named(backend, catalog.find_backend(backend, path), path, noise_scale)
    if isinstance(backend, catalog.FakeEntry):  # a sweep's variant of a named one
        return _named(f"a model of {backend.device}", backend, path, noise_scale)
    from upea.execution.objects import runner_for, stands_for_a_device

    if noise_scale is not None and isinstance(backend, NoiseModel):
        from upea.execution.simulators.noise import scaled_model

        backend = scaled_model(backend, noise_scale)
    elif noise_scale is not None and not stands_for_a_device(backend):
        raise InputError(_UNSCALABLE)
    return runner_for(backend, path, 1.0 if noise_scale is None else noise_scale)


def _named(
    name: str, entry: catalog.Entry, path: PathLike | None, noise_scale: float | None
) -> Runner:
    if noise_scale is not None and not catalog.is_scalable(entry):
        raise InputError(_UNSCALABLE)
    if isinstance(entry, catalog.IbmEntry):
        from upea.execution.ibm.options import Origin
        from upea.execution.ibm.runner import IbmRunner

        return IbmRunner(entry, Origin(name, path))
    if isinstance(entry, catalog.ExactEntry):
        return ShortcutRunner(name)
    scale = entry.noise_scale * (1.0 if noise_scale is None else noise_scale)
    name += f" (noise × {scale:g})" if scale != 1 else ""
    if isinstance(entry, catalog.FakeEntry):
        from upea.execution.simulators.device import DeviceRunner, fake_device

        return DeviceRunner(name, fake_device(entry.device), entry, scale)
    if entry.noise is None:
        return AerRunner(name)
    from upea.execution.simulators.noise import ModelNoise, uniform_model

    model = uniform_model(entry.noise, scale)
    return AerRunner(name, None if model.is_ideal() else ModelNoise(model))
