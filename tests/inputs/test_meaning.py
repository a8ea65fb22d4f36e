"""What a file says is applied, or named."""

import json
import re
from types import SimpleNamespace

import numpy as np
import pytest

import upea
from tests.support import CIRCUITS, assert_near
from upea.inputs.config import Section, read_yaml
from upea.inputs.hamiltonians import read_operator

H2 = (CIRCUITS / "h2.fcidump").read_text()
DIMER = "&FCI NORB=2,NELEC=2,MS2=0 &END / 2 1 1 1 1 / 2 2 2 2 2 / -1 2 1 0 0 / 0 0 0 0 0"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="input.txt"):
        (tmp_path / name).write_text(text.replace(" / ", "\n"))
        return tmp_path / name

    return save


def levels(source):
    return np.linalg.eigvalsh(read_operator(source, []).operator.to_matrix())


def warned(source, word, state=None):
    return any(word in note for note in upea.EnergyProblem(source, state).notes)


@pytest.mark.parametrize(
    "text",
    [
        "pauli,qubits,coefficient / Z,0,1 / Z,1,-1 / X,0,0.5",
        "pauli,i,j,coefficient / Z,0,,1 / Z,1,,-1 / X,0,,0.5 / ZZ,0,1,0",
        "coefficient;pauli;sites / 1;ZI;[0, 1] / -1;ZI;[1, 0] / 0,5;X;[0] / 0;I;",
        "pauli,qubits,coefficient / IZ,2,1 / ZI,2,-1 / IX,2,0.5",
        "i,pauli,coefficient / 0,IZ,1 / 1,ZI,-1 / 2,IX,0.5",
    ],
)
def test_a_column_of_qubits(saved, text):
    assert levels(saved(text)) == pytest.approx([-2.118, -0.118, 0.118, 2.118], abs=1e-3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "distance,pauli,coefficient / 0.7,ZI,0.25 / 0.7,ZZ,-1.5 / 0.8,ZI,0.3 / 0.8,ZZ,-1.4",
            "distance.*0.7.*0.8.*Keep the rows of one",
        ),
        (
            "&FCI NORB=3,NELEC=2,MS2=0,SYMLZ=0,1,-1 &END / 0.2 2 1 1 2 / 0.2 3 1 1 3 / "
            "0.2 3 1 2 1 / -1 1 1 0 0 / 0 0 0 0 0",
            "SYMLZ.*real orbitals",
        ),
        (DIMER.replace("MS2=0", "KSYM=0,1"), "KSYM"),
        (DIMER.replace("MS2=0", "ISYM=2"), "ORBSYM"),
        (DIMER.replace("MS2=0", "ORBSYM=1,2,ISYM=2"), "lack the symmetry"),
        (
            "Spin Operator for spin 1/2 / number spins=2, number terms=1 / 1.0 * ( Z_0 Z_1 )",
            "LogarithmicMapper",
        ),
        ("pauli,qubits,coefficient / ZZ,0,1 / X,1,1", "one qubit for each letter"),
        ("0.5 Z0 / 0.25", "line 2"),
    ],
)
def test_what_cannot_be_applied_is_refused(saved, text, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.EnergyProblem(saved(text))


@pytest.mark.parametrize(("name", "mapper"), [("FermionicOp", "JordanWigner"), ("SpinOp", "Logar")])
def test_unmapped_operators_name_their_mapper(name, mapper):
    with pytest.raises(upea.InputError, match=mapper):
        upea.EnergyProblem(type(name, (dict,), {"terms": lambda self: iter(())})())


@pytest.mark.parametrize(
    ("text", "state", "energy"),
    [
        ("2 + 0.5*Z0", "1", 1.5),
        ("0.5*Z0 - 2", "1", -2.5),
        ("1e-1 - 0.5 ZZ + 2e+0", "01", 2.6),
        ("Z0 - 2", "1", -3),
        ("Z0 -2", "1", 2),
        ("Z0*0.5", "1", -0.5),
        ("(0.5,0) Z0", "1", -0.5),
        ("0.25D-01 Z", "1", -0.025),
        ("0.5*Z0Z1", "01", -0.5),
        ("0.5*(Z0 + Z1)", "01", 0),
        ("1 - 2*(Z0 - 3*(Z1 + 1))/4", "01", 4.5),
        ("-(ZI + IZ) + 3*(ZZ)", "00", 1),
        ("{(Zq[0], Zq[1]): 0.500000000000000, (): 2, (Zq[1]): -1}", "01", 0.5),
        ("0.500*Z(q(0, 1))+2.000*Z(q(0, 0))", "01", -1.5),
        (
            json.dumps(
                [
                    {"string": [[["q", [1]], "Z"]], "coefficient": [0.5, 0]},
                    {"string": [], "coefficient": [1, 0]},
                ]
            ),
            "10",
            0.5,
        ),
    ],
)
def test_sums_as_people_and_programs_write_them(text, state, energy):
    assert upea.EnergyProblem(text, state).mean_energy(may_simulate=True) == pytest.approx(energy)


def test_cirqs_grid_qubits_are_numbered_in_order():
    entries = [
        SimpleNamespace(coefficient=value, items={place: "Z"}.items)
        for value, place in ((0.5, (0, 1)), (2, (0, 0)))
    ]
    assert upea.EnergyProblem(entries, "01").mean_energy(may_simulate=True) == -1.5
    assert warned(entries, "sorted order", "01")


@pytest.mark.parametrize(
    "text", [DIMER, DIMER.removesuffix(" / 0 0 0 0 0"), DIMER.replace(" &END", "/end of header")]
)
def test_the_hubbard_dimer(saved, text):
    estimate = upea.estimate_energy(saved(text), seed=1)
    assert_near(estimate, 1 - 5**0.5, stderr_below=0.01)
    assert "rotated" in str(estimate)


def test_a_given_state_refers_to_the_files_orbitals(saved):
    estimate = upea.estimate_energy(saved(DIMER), "0011", seed=1)
    assert upea.EnergyProblem(saved(DIMER), "0011").mean_energy(may_simulate=True) == pytest.approx(
        2
    )
    assert "rotated" not in str(estimate)


def test_a_stated_symmetry_is_kept(saved):
    text = re.sub(r"ORBSYM=[\d, ]*", "ORBSYM=1,5,", H2).replace("ISYM=1", "ISYM=5")
    estimate = upea.estimate_energy(saved(text), seed=1)
    assert_near(estimate, -0.5246, stderr_below=2e-3)
    assert estimate.components[0].weight > 0.99
    assert not estimate.warnings
    assert warned(saved(text), "ISYM", "0011")


def test_a_state_of_another_sector_is_named():
    estimate = upea.estimate_energy(H2, "0101", seed=1)
    assert_near(estimate, -0.5246, stderr_below=2e-3)
    assert any("spin differs" in each and "0011" in each for each in estimate.warnings)
    assert any("Leave out the state" in each for each in estimate.warnings)
    assert warned(H2, "particle number", "0001")
    assert not upea.estimate_energy(H2, "0011", seed=1).warnings


@pytest.mark.parametrize(
    ("text", "count", "note"),
    [
        ("p cnf 2 1 / c MUST MULTIPLY BY 8 0 / 1 2 0", 24, None),
        ("p cnf 2 1 / 1 2 0 / c MUST MULTIPLY BY 2**2", 12, None),
        ("p cnf 3 1 / x1 2 3 0", 4, None),
        ("p cnf 2 2 / x -1 2 0 / 1 2 0", 1, None),
        ("c t mc / c made in 2020 / p cnf 2 1 / 1 2 0", 3, None),
        ("p cnf 2 1 / c weights 0.3 0.7 0.5 0.5 / 1 2 0", 3, "weight"),
        ("p cnf 2 1 / cr 1 0 / 1 2 0", 3, "projection"),
        ("p cnf 2 1 1 / 1 2 0", 3, "projection"),
        ("p pcnf 2 1 1 / vp 1 0 / 1 2 0", 3, "projection"),
        ("p cnf 2 1 / w 1 0.3 / 1 2 0", 3, "weight"),
        ("p cnf 2 1 / c assume -1 0 / 1 2 0", 3, "assume"),
    ],
)
def test_dimacs_directives(saved, text, count, note):
    estimate = upea.count(saved(text, "f.cnf"), seed=1)
    assert estimate.nearest_integer == count
    assert any(note in each for each in estimate.warnings) if note else not estimate.warnings


@pytest.mark.parametrize(
    ("data", "options", "phase"),
    [
        ("m=1111111111, 0000000000, 1111111111", {}, 5 / 8),
        ("a=0000, 1111, 1111 / b=1111", {"register": "a"}, 3 / 8),
        (SimpleNamespace(measurements={"m": np.tile([0, 1, 1], (50, 1))}), {}, 3 / 8),
        ({"[0, 1, 1]": 1000}, {}, 3 / 8),
        ({"[Zero, One, One]": 1000}, {"reverse": True}, 3 / 4),
        ({0.375: 990, 0.25: 10}, {"bits": 3}, 3 / 8),
        (["011"] * 50, {}, 3 / 8),
        ({"probabilities": {"011": 0.99, "010": 0.01}, "shots": 1000}, {}, 3 / 8),
        ("outcome,probability,shots / 011,0.99,1000 / 010,0.01,1000", {}, 3 / 8),
    ],
)
def test_outcomes_as_other_programs_give_them(saved, data, options, phase):
    estimate = upea.analyze(saved(data) if isinstance(data, str) else data, **options)
    assert estimate.value == pytest.approx(phase, abs=0.02)
    assert estimate.interval[0] <= phase + 0.012 and phase - 0.012 <= estimate.interval[1]


def test_a_table_of_headings_alone_is_refused(saved):
    with pytest.raises(upea.InputError, match="no rows"):
        upea.analyze(saved("outcome,probability,shots"))


def test_the_order_of_listed_qubits_is_stated():
    assert "most significant" in upea.analyze({"[0, 1, 1]": 1000}).warnings[0]


def test_yaml_as_it_is_pasted(saved):
    clean = "backends:\n  mine:\n    kind: aer\n    noise_scale: 0.01\n"
    pasted = "```yaml\n" + clean.replace("0.01", '"1e-2"') + "    description:\n```\n"
    first, second = (
        upea.estimate_phase(np.diag([1, 1j]), "1", backend="mine", backends_file=saved(x), seed=1)
        for x in (clean, pasted)
    )
    assert first.value == second.value

    class Numbers(Section):
        repeats: int
        shots: list[int] | int | None
        state: str

    read = read_yaml(saved('repeats: "4" / shots: 1e4 / state: "01"'), Numbers)
    assert (read.repeats, read.shots, read.state) == (4, 10_000, "01")


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (upea.EnergyProblem, "pauli,coefficient,flavour / ZI,1,3 / XX,2,7"),
        (upea.EnergyProblem, '[{"pauli": "Z", "coefficient": 1, "flavour": 3}]'),
        (upea.EnergyProblem, '{"terms": [["Z", 1]], "flavour": 3}'),
        (upea.EnergyProblem, DIMER.replace("MS2=0", "FLAVOUR=3")),
        (upea.CountProblem, "p cnf 2 1 / c flavour 1 2 0 / 1 2 0"),
        (upea.analyze, "outcome,count,flavour / 011,90,3 / 010,10,7"),
        (upea.analyze, '{"counts": {"011": 90}, "flavour": [3, 7]}'),
        (upea.analyze, "power,shots,good,flavour / 0,100,30,3 / 1,100,97,7"),
        (upea.analyze, "power,offset,shots,zeros,flavour / 1,0,100,30,3 / 1,0.25,100,97,7"),
        (lambda path: read_yaml(path, Section), "flavour: 3"),
    ],
)
def test_every_reader_names_what_it_does_not_know(saved, read, text):
    try:
        found = read(saved(text))
        said = getattr(found, "warnings", None) or found.notes
    except upea.InputError as error:
        said = [str(error)]
    assert "flavour" in " ".join(said).lower()
