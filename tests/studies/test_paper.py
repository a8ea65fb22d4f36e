from pathlib import Path

import pandas as pd
import pytest

from tests.support import SIGMAS
from upea.cli import main
from upea.inference import upea_mae
from upea.studies.claims import judge


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    directory = tmp_path_factory.mktemp("paper")
    assert main(["paper", "--out", str(directory), "--trials", "2048"]) == 0
    return Path(directory)


def tables_in(directory):
    return {path.stem: pd.read_csv(path.with_suffix(".csv")) for path in directory.glob("*.png")}


def test_the_paper_at_reduced_size(out):
    tables = tables_in(out)
    assert len(tables) == 8
    assert all({"sampled", "aer"} <= set(table.source) for table in tables.values())
    print(sorted(tables), tables["4_mae_against_shots"] if "4_mae_against_shots" in tables else "")
    print(pd.read_csv(out / "claims.csv").to_string())
    assert 0
