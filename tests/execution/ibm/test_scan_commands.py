"""A scan from the command line, through the stand-in for IBM's service."""

import json
from pathlib import Path

import pandas as pd
import pytest

from tests.support import SIGMAS, write
from upea.cli import main

FILES = ["0.3.qasm", "0.85.qasm"]
PHASES = ["phase", *FILES, "--state", "1", "--backend", "ibm", "--seed", "1"]


@pytest.fixture
def run(service, entry, capfd):
    entry(device="ibm_lima")
    for file in FILES:
        write(file, f"OPENQASM 2.0; qreg q[1]; U(0, 0, 2*pi*{Path(file).stem}) q[0];")

    def call(*arguments):
        assert main([*arguments, "--json"]) == 0
        return json.loads(capfd.readouterr().out)

    return call


def test_several_files_are_one_job_that_is_collected_with_its_table(run, service):
    submitted = run(*PHASES, "--bits", "2", "--shots", "256", "--offsets", "8", "--no-wait")
    result = run("collect", submitted["record"], "--table", "scan.csv")
    assert result["job_ids"] == submitted["job_ids"] == list(service.jobs)
    assert len(service.jobs) == 1
    table = pd.read_csv("scan.csv")
    assert list(table.file) == [each["file"] for each in result["runs"]] == FILES
    assert (abs(table.value - table.label) < SIGMAS * table.stderr).all()
    assert (table.stderr < 0.02).all()


def test_a_dry_run_shares_out_a_budget_of_qpu_time(run, service):
    preview = run(*PHASES, "--qpu-seconds", "5", "--dry-run")
    assert 4 < preview["qpu_seconds"] <= 5
    shares = [each["qpu_seconds"] for each in preview["runs"]]
    assert sum(shares) == pytest.approx(preview["qpu_seconds"])
    assert not service.jobs
