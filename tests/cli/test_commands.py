import json
import subprocess
import sys
from pathlib import Path

import pytest

import upea
from tests.support import CIRCUITS, FORMULA, write
from upea.cli import main

PHASE = ["phase", CIRCUITS / "phase_gate.qasm", "--state", "1", "--seed", "1"]


@pytest.fixture
def run(capsys):
    def call(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        return capsys.readouterr()

    return call


@pytest.mark.parametrize(
    ("arguments", "truth"),
    [
        (PHASE, 0.3),
        ([*PHASE, "--offsets", "independent", "--no-mirror", "--shots", "100"], 0.3),
        ([*PHASE, "--iterative", "--backend", "readout", "--noise-scale", "0.5"], 0.3),
        ([*PHASE, "--precision", "1e-4", "--window", "kaiser"], 0.3),
        (["count", "--expr", FORMULA, "--seed", "1"], 4),
        (["count", "--expr", "a & c", "--variables", "a,b,c", "--seed", "1"], 2),
        (["count", CIRCUITS / "oracle.qasm", "--flag-qubit", "3", "--seed", "1"], 5),
        (["amplitude", CIRCUITS / "amplitude.qasm", "--objective", "1", "--seed", "1"], 0.32),
        (["energy", CIRCUITS / "h2.txt", "--state", "0011", "--seed", "1"], -1.137306),
    ],
)
def test_each_command_gives_its_value_and_a_record_that_repeats_it(run, arguments, truth):
    result = json.loads(run(*arguments, "--json", "--out", "run.json").out)
    assert abs(result["value"] - truth) < 4 * result["stderr"] < 0.03 * max(1, truth)
    assert json.loads(run("analyze", "run.json", "--json").out) == result


def test_compare_shows_pea_beside_upea(run):
    lines = run(*PHASE, "--compare").out.splitlines()
    assert lines[-4].startswith("Textbook phase estimation (PEA)")
    assert lines[-3].split()[-1] == "0.3125"
    assert lines[-1].startswith("UPEA")
    assert float(lines[-1].split()[-1]) == pytest.approx(0.3, abs=1.1e-3)


def test_plots_and_circuits_are_written(run):
    run(*PHASE, "--plot", "fit.png", "--export", "circuit.qasm")
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert "input float" in Path("circuit.qasm").read_text()


def test_a_dry_run_runs_nothing(run):
    shown = run(*PHASE, "--backend", "depolarizing", "--dry-run", "--out", "run.json").out
    assert "20 two-qubit gates" in shown
    assert not Path("run.json").exists()


def test_analyze_pools_records_and_lists_runs(run):
    run(*PHASE, "--out", "a.json")
    run(*PHASE, "--seed", "2", "--out", "b.json")
    assert "8,192 shots" in run("analyze", "a.json", "b.json").out
    assert "run 1" in run("analyze", write("runs.json", '[{"01": 9}, {"10": 9}]')).out


def test_users_text_is_not_markup(run):
    write("backends.yaml", 'backends: {mine: {kind: aer, description: "[bold]x[/y]\\e[2J"}}')
    shown = run("backends").out
    assert "[bold]x[/y]" in shown
    assert "\x1b" not in shown


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["phase", "missing.qasm"], "cannot read"),
        ([*PHASE, "--bits", "0"], "bits"),
        ([*PHASE, "--bits", "four"], "integer"),
        ([*PHASE, "--plot", "fit.xyz"], "format"),
        ([*PHASE, "--no-wait"], "queue"),
        (["count"], "--expr"),
        (["collect", "missing.json"], "cannot read"),
        (["frobnicate"], "No such command"),
    ],
)
def test_bad_input_exits_with_2_and_its_cause(run, arguments, cause):
    output = run(*arguments, status=2)
    assert cause in output.err
    assert not output.out


@pytest.mark.parametrize(
    ("arguments", "absent"),
    [
        (["--help"], "numpy"),
        (["analyze", "run.json", "--plot", "fit.png"], "qiskit"),
        (PHASE, "qiskit_ibm_runtime scipy.special scipy.optimize openqasm3 lark numba"),
        (PHASE, "upea.inputs.hamiltonians upea.states numpy.ma"),
    ],
)
def test_commands_import_only_what_they_need(arguments, absent):
    upea.count("a & b", seed=1, out="run.json")
    script = "import sys, upea.cli; assert upea.cli.main(sys.argv[1:]) == 0; print(*sys.modules)"
    command = [sys.executable, "-c", script, *arguments]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "upea.cli" in loaded
    assert not {*absent.split()} & {*loaded}
