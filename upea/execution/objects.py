"""Choose the runner for a Qiskit object of the user's own: a backend, a sampler or a noise model.

A runner compiles and runs circuits on one kind of backend. An entry holds a backend's settings, in
the form that `backends.yaml` gives them.
"""

from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from upea.errors import InputError
from upea.execution import catalog
from upea.execution.base import Runner
from upea.execution.devices.backends import BackendRunner
from upea.execution.devices.samplers import SamplerRunner, backend_of
from upea.execution.ibm.options import EntrySource
from upea.execution.ibm.runner import IbmRunner
from upea.execution.simulators.aer import AerRunner
from upea.execution.simulators.device import DeviceRunner
from upea.execution.simulators.noise import ModelNoise
from upea.files import PathLike


def runner_for(backend: object, path: PathLike | None, noise_scale: float) -> Runner:
    """Return the runner for a noise model, a backend or a sampler.

    `path` is the user's `backends.yaml`, which supplies the cap on QPU time for IBM's service.
    `noise_scale` multiplies the errors of a fake device, and is ignored for anything else.
    """
    if isinstance(backend, NoiseModel):
        noise = None if backend.is_ideal() else ModelNoise(backend)
        return AerRunner("aer with a noise model", noise)
    if isinstance(backend, AerSimulator):
        return _aer_runner(backend, backend.options.noise_model)
    if _is_runtime_instance(backend, "IBMBackend"):
        return IbmRunner(_entry_with_cap(path), EntrySource("ibm", path), backend)
    if isinstance(backend, BackendV2):
        if not is_fake_device(backend):
            return BackendRunner(backend)
        name = backend.name
        if noise_scale != 1:
            name += f" (noise × {noise_scale:g})"
        return DeviceRunner(name, backend, catalog.FakeEntry(kind="fake", device=""), noise_scale)
    if isinstance(backend, BaseSamplerV2):
        return _sampler_runner(backend, path)
    raise InputError(
        "backend must be a name, a BackendV2, a BaseSamplerV2 or a NoiseModel, not "
        f"{type(backend).__name__}. To list the names, run: upea backends"
    )


def _sampler_runner(sampler: BaseSamplerV2, path: PathLike | None) -> Runner:
    """Return the runner for a sampler, which depends on the backend that the sampler wraps."""
    backend = backend_of(sampler)
    if _is_runtime_instance(backend, "IBMBackend"):
        return IbmRunner(_entry_with_cap(path), EntrySource("ibm", path), backend, sampler)
    if isinstance(backend, AerSimulator):
        run_options = getattr(sampler.options, "run_options", None) or {}
        model = run_options.get("noise_model", backend.options.noise_model)
        return SamplerRunner(sampler, _aer_runner(backend, model))
    if type(sampler) is BackendSamplerV2:
        # This sampler returns all zeros if its backend reports only counts and no single shots, so
        # the backend is run directly.
        return BackendRunner(backend, sampler.options.run_options)
    return SamplerRunner(sampler)


def is_fake_device(backend: object) -> bool:
    """Return whether a backend is one of Qiskit's fake devices, which upea simulates itself."""
    return _is_runtime_instance(backend, "FakeBackendV2") or type(backend) is GenericBackendV2


def _entry_with_cap(path: PathLike | None) -> catalog.IbmEntry:
    """Return the settings for a user's own IBM backend or sampler.

    They are the defaults, except for the cap on QPU time, which is that of the entry named "ibm".
    """
    entry = catalog.find_backend("ibm", path)
    if isinstance(entry, catalog.IbmEntry):
        return catalog.IbmEntry(kind="ibm", max_qpu_seconds=entry.max_qpu_seconds)
    return catalog.IbmEntry(kind="ibm")


def _aer_runner(simulator: AerSimulator, model: NoiseModel | None) -> AerRunner:
    """Return the runner for the user's Aer simulator under the noise `model`.

    A simulator that was built from a device has a coupling map and qubit properties. Noisy circuits
    are then compiled for that device's target.
    """
    noise = None
    if model is not None and not model.is_ideal():
        coupling = simulator.coupling_map
        is_from_device = coupling is not None and simulator.target.qubit_properties
        noise = ModelNoise(model, simulator.target if is_from_device else None, coupling)
    return AerRunner(str(simulator.name), noise, simulator)


def _is_runtime_instance(backend: object, class_name: str) -> bool:
    """Return whether `backend` is an instance of the qiskit-ibm-runtime class of this name.

    Names are compared because importing that package takes seconds.
    """
    return any(
        base.__module__.startswith("qiskit_ibm_runtime.") and base.__name__ == class_name
        for base in type(backend).__mro__
    )
