"""Find the runner for a backend, a sampler or a noise model of the user's own."""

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
from upea.execution.ibm.options import Origin
from upea.execution.ibm.runner import IbmRunner
from upea.execution.simulators.aer import AerRunner
from upea.execution.simulators.device import DeviceRunner
from upea.execution.simulators.noise import ModelNoise
from upea.files import PathLike


def runner_for(backend: object, path: PathLike | None, noise_scale: float) -> Runner:
    """Return the runner, with the cap on QPU time from the backends.yaml at `path`."""
    if isinstance(backend, NoiseModel):
        noise = None if backend.is_ideal() else ModelNoise(backend)
        return AerRunner("aer with a noise model", noise)
    if isinstance(backend, AerSimulator):
        return _on_simulator(backend, backend.options.noise_model)
    if _is_a(backend, "IBMBackend"):
        return IbmRunner(_own_entry(path), Origin("ibm", path), backend)
    if isinstance(backend, BackendV2):
        if stands_for_a_device(backend):
            name = backend.name + f" (noise × {noise_scale:g})" * (noise_scale != 1)
            return DeviceRunner(
                name, backend, catalog.FakeEntry(kind="fake", device=""), noise_scale
            )
        return BackendRunner(backend)
    if isinstance(backend, BaseSamplerV2):
        behind = backend_of(backend)
        if _is_a(behind, "IBMBackend"):
            return IbmRunner(_own_entry(path), Origin("ibm", path), behind, backend)
        if not isinstance(behind, AerSimulator):
            # This one makes up zeros where its backend keeps no single shots.
            if type(backend) is BackendSamplerV2:
                return BackendRunner(behind, backend.options.run_options)
            return SamplerRunner(backend)
        extra = getattr(backend.options, "run_options", None) or {}
        model = extra.get("noise_model", behind.options.noise_model)
        return SamplerRunner(backend, _on_simulator(behind, model))
    kinds = "a name, a BackendV2, a BaseSamplerV2 or a NoiseModel"
    raise InputError(f"backend must be {kinds}, not {type(backend).__name__}")


def stands_for_a_device(backend: object) -> bool:
    """Return whether a backend runs on our model of its target."""
    return _is_a(backend, "FakeBackendV2") or type(backend) is GenericBackendV2


def _own_entry(path: PathLike | None) -> catalog.IbmEntry:
    """A user's own backend takes only its cap on QPU time from the entry named ibm."""
    entry = catalog.find_backend("ibm", path)
    cap = {"max_qpu_seconds": entry.max_qpu_seconds} if isinstance(entry, catalog.IbmEntry) else {}
    return catalog.IbmEntry.model_validate({"kind": "ibm", **cap})


def _on_simulator(simulator: AerSimulator, model: NoiseModel | None) -> AerRunner:
    noise = None
    if model is not None and not model.is_ideal():
        coupling = simulator.coupling_map
        copies_a_device = coupling is not None and simulator.target.qubit_properties
        noise = ModelNoise(model, simulator.target if copies_a_device else None, coupling)
    return AerRunner(str(simulator.name), noise, simulator)


def _is_a(backend: object, class_name: str) -> bool:
    """Test for one of qiskit-ibm-runtime's classes without the seconds that importing it takes."""
    kinds = (x for x in type(backend).__mro__ if x.__module__.startswith("qiskit_ibm_runtime."))
    return any(kind.__name__ == class_name for kind in kinds)
