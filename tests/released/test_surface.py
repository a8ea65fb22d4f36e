"""Every name, argument, field and flag of every release is still there, with its default."""

import inspect
import json
from operator import attrgetter

import pytest

import upea
from tests.support import CIRCUITS, STORED, phase_gate
from upea.cli import cli

NAMES, FLAGS = (
    json.loads((STORED / f"released_{part}.json").read_text())
    | json.loads((STORED / f"second_release_{part}.json").read_text())
    | json.loads((STORED / f"third_release_{part}.json").read_text())
    | json.loads((STORED / f"fourth_release_{part}.json").read_text())
    for part in ("names", "flags")
)
OPTIONS = """bits shots precision backend backends_file noise_scale seed method window kaiser_beta
iterative chained approximation_degree offsets offset_range mirror estimator correction confidence
out overwrite ladder depth calls twirl decouple verify shortcut extend copies layout merge"""
FIELDS = {
    "estimate": """value stderr interval confidence warnings kind components lowest.value
    lowest.stderr lowest.interval lowest.weight estimator uncorrected nearest_integer
    systematic_error visibilities noise_floor goodness.chi_squared goodness.degrees_of_freedom
    goodness.p_value goodness.misfit cost.qubits cost.depth cost.two_qubit_gates
    cost.unitary_calls record lowest.blended unresolved_weight kept_share total_calls
    lowest.weight_stderr copies preparations sampling_preparations""",
    "experiment": """plan.circuit plan.values plan.shots plan.bound plan.settings transpiled seed
    is_remote""",
    "preview": """backend bits shots settings cost fidelity expected_stderr qpu_seconds jobs
    warnings total_calls depth advice notes places t_count""",
    "record": """bits shots jobs quantity.mapping quantity.scale quantity.shift quantity.kind
    quantity.integer quantity.systematic_error quantity.fingerprint protocol.bits protocol.method
    protocol.window protocol.kaiser_beta protocol.iterative protocol.chained_rounds
    protocol.approximation_degree analysis.estimator analysis.correction analysis.confidence runs
    settings.offset settings.mirror settings.shots settings.replicate counts.setting
    counts.outcome counts.count counts.passed settings.circuit settings.power protocol.form
    protocol.readout quantity.curve quantity.systematic_kind quantity.systematic_elsewhere
    quantity.system quantity.trotter_steps quantity.multiplier protocol.reversal
    protocol.step_errors settings.fraction settings.steps""",
    "run": """backend noiseless fidelity powers seed cost versions warnings remote twirl decouple
    verify gate_fidelity longest_wait simulated mean_energy finished lowest_determinant notes
    options companion first_setting copies lower_state""",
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
    derived = {"lowest", "preparations", "sampling_preparations"}
    assert shown.keys() >= {name.split(".")[0] for name in FIELDS["estimate"].split()} - derived


def test_the_fields_of_a_survey_and_of_shor_s_results_stay():
    report = upea.analyze(STORED / "survey_v5.json")
    assert set(report.table) >= {"quantity", "qubits", "value", "stderr", "low", "high", "warnings"}
    for owner, names in [
        (report, "table skipped warnings record"),
        (upea.find_order(2, 15, seed=1), "order success_rate records warnings"),
        (upea.factor(15, seed=1), "factors steps records warnings"),
    ]:
        assert all(hasattr(owner, name) for name in names.split())


@pytest.mark.parametrize(
    ("problem", "backend"),
    [
        (upea.PhaseProblem(phase_gate(0.3), "1"), "fake_kingston"),
        (upea.EnergyProblem(CIRCUITS / "h2.fcidump"), "aer"),
    ],
)
def test_a_program_for_the_register_runs_on_the_defaults(problem, backend):
    experiment = upea.Experiment(problem, backend=backend, shots=256, seed=1)
    record = experiment.run()
    assert experiment.plan.values.shape[1] == experiment.plan.circuit.num_parameters
    assert record.bits == experiment.preview().bits == problem.default_bits
    assert len(record.estimates()) == len(record.counts.count)
    assert upea.Record.from_dict(record.to_dict()) == record
