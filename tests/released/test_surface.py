"""Every name, argument, field and flag of commit f4f413c is still there, with its default."""

import inspect
import json
from operator import attrgetter

import pytest

import upea
from tests.support import STORED, phase_gate
from upea.cli import cli

NAMES = json.loads((STORED / "released_names.json").read_text())
FLAGS = json.loads((STORED / "released_flags.json").read_text())
OPTIONS = """bits shots precision backend backends_file noise_scale seed method window kaiser_beta
iterative chained approximation_degree offsets offset_range mirror estimator correction confidence
out overwrite"""
FIELDS = {
    "estimate": """value stderr interval confidence warnings kind components lowest.value
    lowest.stderr lowest.interval lowest.weight estimator uncorrected nearest_integer
    systematic_error visibilities noise_floor goodness.chi_squared goodness.degrees_of_freedom
    goodness.p_value goodness.misfit cost.qubits cost.depth cost.two_qubit_gates
    cost.unitary_calls record""",
    "experiment": """plan.circuit plan.values plan.shots plan.bound plan.settings transpiled seed
    is_remote""",
    "preview": """backend bits shots settings cost fidelity expected_stderr qpu_seconds jobs
    warnings""",
    "record": """bits shots jobs quantity.mapping quantity.scale quantity.shift quantity.kind
    quantity.integer quantity.systematic_error quantity.fingerprint protocol.bits protocol.method
    protocol.window protocol.kaiser_beta protocol.iterative protocol.chained_rounds
    protocol.approximation_degree analysis.estimator analysis.correction analysis.confidence runs
    settings.offset settings.mirror settings.shots settings.replicate counts.setting
    counts.outcome counts.count""",
    "run": "backend noiseless fidelity powers seed cost versions warnings remote",
}


@pytest.mark.parametrize("name", NAMES)
def test_a_name_keeps_its_arguments(name):
    found = attrgetter(name)(upea)
    if not NAMES[name]:
        return
    parameters = inspect.signature(found).parameters
    for place, (argument, kind, default) in enumerate(NAMES[name]):
        parameter = parameters[argument]
        assert parameter.kind.name == kind
        assert default is None or repr(parameter.default) == default
        assert kind != "POSITIONAL_OR_KEYWORD" or list(parameters)[place] == argument
    for added in parameters.keys() - {argument for argument, *_ in NAMES[name]}:
        assert parameters[added].default is not inspect.Parameter.empty


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_keeps_its_flags(command):
    flags = {flag for p in cli.commands[command].params for flag in p.opts + p.secondary_opts}
    assert flags >= set(FLAGS[command])


def test_options_and_fields_stay():
    assert upea.Options.__annotations__.keys() >= set(OPTIONS.split())
    experiment = upea.Experiment(upea.PhaseProblem(phase_gate(0.3), "1"), seed=1)
    record = experiment.run()
    estimate = upea.analyze(record)
    owners = [estimate, experiment, experiment.preview(), record, record.runs[0]]
    for owner, names in zip(owners, FIELDS.values(), strict=True):
        assert len(attrgetter(*names.split())(owner)) == len(names.split())
    shown = json.loads(json.dumps(estimate.to_dict()))
    assert shown.keys() >= {name.split(".")[0] for name in FIELDS["estimate"].split()} - {"lowest"}
