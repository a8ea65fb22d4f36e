"""Several files, or one table with a label column, run as one scan."""

import json
import math
from pathlib import Path

import pandas as pd
import pytest

import upea
from tests.support import SIGMAS, write
from upea.cli import main
from upea.cli.scans import labels_of

FILES = ["0.75.txt", "0.40.txt"]
# The state 0 has most of its weight on the upper level of Z + h X.
ENERGY = ["energy", *FILES, "--state", "0", "--seed", "1", "--shots", "512", "--bits", "4"]
LOWEST = [-1.25, -math.hypot(1, 0.4)]


@pytest.fixture
def run(capsys):
    write("0.75.txt", "Z + 0.75 X")
    write("0.40.txt", "Z + 0.4 X")

    def call(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        return capsys.readouterr()

    return call


@pytest.fixture
def nothing_runs(monkeypatch):
    monkeypatch.setattr("upea.launch.gather", None)


def assert_values(table, truths):
    assert (abs(table.value - truths) < SIGMAS * table.stderr).all()
    assert (table.stderr < 0.05).all()


def drawn(record):
    """Return the axes of a saved scan's plot, and its points with error bars."""
    from upea.reports.plots import offscreen_axes

    ax = upea.analyze(record).plot(offscreen_axes()[1][0])
    return ax, sorted(tuple(xy) for bars in ax.containers for xy in bars[0].get_xydata())


def test_the_text_table_and_plot_give_each_file_s_lowest_level(run):
    shown = run(*ENERGY, "--out", "scan.json", "--table", "scan.csv", "--plot", "scan.png").out
    table = pd.read_csv("scan.csv")
    assert list(table) == ["label", "value", "stderr", "low", "high", "warnings", "file"]
    assert (list(table.label), list(table.file)) == ([0.75, 0.4], FILES)
    assert_values(table, LOWEST)
    lines = [line.split() for line in shown.splitlines()]
    assert [line[0] for line in lines] == FILES
    assert [float(line[1]) for line in lines] == pytest.approx(table.value, abs=1e-3)
    assert Path("scan.png").read_bytes().startswith(b"\x89PNG")
    assert drawn("scan.json")[1] == [pytest.approx(x) for x in table.values[::-1, :2].tolist()]

    assert run("analyze", "scan.json").out == shown
    assert run("collect", "scan.json", "--table", "again.json").out == shown
    rows = json.loads(Path("again.json").read_text())["table"]
    assert [row["file"] for row in rows] == FILES
    assert [row["value"] for row in rows] == pytest.approx(table.value)
    runs = json.loads(run("analyze", "scan.json", "--json").out)["runs"]
    assert [each["file"] for each in runs] == FILES
    assert all(each["value"] > 1 and len(each["components"]) == 2 for each in runs)


def test_a_scan_is_extended_and_its_record_is_protected(run):
    run(*ENERGY, "--out", "scan.json")
    runs = json.loads(run(*ENERGY, "--extend", "scan.json", "--json").out)["runs"]
    assert [each["record"]["shots"] for each in runs] == [1024, 1024]
    saved = Path("scan.json").read_bytes()
    write("0.40.txt", "Z + 0.5 X")
    for arguments, cause in [
        ([*ENERGY, "--extend", "scan.json"], "problem 0.4: scan.json is a run of another"),
        (["energy", FILES[0], "--extend", "scan.json"], "is a scan"),
        (["collect", "scan.json", "--table", "./scan.json", "--overwrite"], "would replace"),
        (["analyze", "scan.json", "--save-model", "model.yaml", "twin"], "record of a scan"),
    ]:
        assert cause in run(*arguments, status=2).err
    assert Path("scan.json").read_bytes() == saved


def test_a_file_given_twice_has_two_independent_runs_at_one_position(run):
    arguments = "energy", FILES[0], *ENERGY[1:2], *ENERGY[3:]
    first, second = json.loads(run(*arguments, "--json", "--out", "scan.json").out)["runs"]
    assert first["file"] == second["file"] == FILES[0]
    assert first["value"] != second["value"]
    assert [x for x, _ in drawn("scan.json")[1]] == [0.75, 0.75]


@pytest.mark.parametrize(
    ("files", "labels"),
    [
        (["a/0.40.fcidump", "-1e-1.txt", "2.5"], [0.4, -0.1, 2.5]),
        (["0.5.txt", "nan.txt"], ["0.5.txt", "nan.txt"]),
        (["a/1.txt", "b/1.txt"], ["a/1.txt", "b/1.txt"]),
        (["a", "a (2)", "a", "a"], ["a", "a (2)", "a (3)", "a (4)"]),
    ],
)
def test_every_file_gets_a_label_of_its_own(files, labels):
    assert labels_of(files) == labels


def test_phases_of_named_files(run):
    for name, phase in (("$a$", 0.3), ("b", 0.85)):
        write(f"{name}.qasm", f"OPENQASM 2.0; qreg q[1]; U(0, 0, 2*pi*{phase}) q[0];")
    options = "--state", "1", "--seed", "1", "--shots", "256", "--out", "scan.json"
    run("phase", "$a$.qasm", "b.qasm", *options, "--table", "scan.csv")
    assert_values(pd.read_csv("scan.csv"), [0.3, 0.85])
    ticks = drawn("scan.json")[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == [r"\$a\$", "b"]


def test_gaps_against_a_column_of_couplings(run):
    write("chain.csv", "J,pauli,coefficient\n2,ZI,2\n2,IZ,0.5\n-1,ZI,-1\n-1,IZ,0.5\n")
    options = "--seed", "1", "--shots", "256", "--depth", "4", "--out", "scan.json"
    shown = run("gap", "chain.csv", "--state", "11", "--other", "01", *options, "--table", "t.csv")
    assert "The column 'J' splits chain.csv into 2 Hamiltonians of 2 terms." in shown.err
    assert [line.split("  ")[0] for line in shown.out.splitlines()] == ["J = 2", "J = -1"]
    assert_values(pd.read_csv("t.csv"), [4, -2])
    ax, points = drawn("scan.json")
    assert (ax.get_xlabel(), [x for x, _ in points]) == ("J", [-1, 2])


def test_a_dry_run_lists_each_file_and_the_total(run, nothing_runs):
    lines = run(*ENERGY, "--dry-run", "--out", "scan.json", "--table", "scan.csv").out.splitlines()
    assert [line.split()[1] for line in lines if line.startswith("file")] == FILES
    assert "2 problems, 1,024 shots" in lines[-1]
    preview = json.loads(run(*ENERGY, "--dry-run", "--json").out)
    assert [(x["file"], x["shots"]) for x in preview["runs"]] == [(file, 512) for file in FILES]
    assert preview["shots"] == 1024
    assert not list(Path().glob("scan.*"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([*ENERGY, "missing.txt"], "error: cannot read 'missing.txt'"),
        ([*ENERGY, "bad.txt"], "error: bad.txt: line 1"),
        ([*ENERGY, "wide.txt"], "error: wide.txt: "),
        ([*ENERGY, "mixed.csv"], "error: mixed.csv: the column 'h' tells several"),
        (["energy", "sizes.csv", "--label-column", "n", "--state", "0"], "sizes.csv, n = 2: "),
        ([*ENERGY, "--label-column", "h"], "takes one file"),
        ([*ENERGY, "--compare"], "one problem at a time"),
        ([*ENERGY, "--export", "circuit.qasm"], "one problem at a time"),
        ([*ENERGY, "--ladder", "--auto-ladder"], "exclude each other"),
        ([*ENERGY, "--table", "scan.txt"], "CSV and JSON"),
        ([*ENERGY, "--table", "scan.json", "--out", "scan.json"], "would replace"),
        (["energy", "mixed.csv", "--table", "mixed.csv", "--overwrite"], "would replace"),
        (["energy", FILES[0], "--table", "scan.csv"], "needs a scan"),
        ([*ENERGY, "--no-wait"], "queue"),
        ([*ENERGY, "--qpu-seconds", "5"], "only one of"),
        (["energy", *FILES, "--qpu-seconds", "5"], "estimate of the QPU time"),
        (["count", "--expr", "a", "--qpu-seconds", "5"], "estimate of the QPU time"),
    ],
)
def test_what_cannot_be_done_is_named_before_anything_runs(run, nothing_runs, arguments, cause):
    write("bad.txt", "Z + 0.5 Q")
    write("wide.txt", "ZZ + XI")
    write("mixed.csv", "h,pauli,coefficient\n1,Z,1\n1,X,1\n2,Z,1\n2,X,2\n")
    write("sizes.csv", "n,pauli,coefficient\n1,Z,1\n2,ZZ,1\n")
    shown = run(*arguments, status=2)
    assert cause in shown.err
    assert not shown.out
