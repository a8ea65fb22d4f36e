"""A table with an extra column is split, refused or warned of, and never silently added up."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import upea
from tests.support import write
from upea.inputs.hamiltonians import Parsed, read_each, read_operator

WEAK, STRONG = {"ZZ": -1, "XI": -0.5}, {"ZZ": -1, "XI": -2}


def read(text, column=None):
    return read_each(write("table.csv", text.replace(" / ", "\n")), column)


def terms_of(source):
    return dict(read_operator(source, []).operator.to_list())


def split(text, column=None):
    return {label: terms_of(member) for label, member in read(text, column).members.items()}


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("h,pauli,coefficient / .5,ZZ,-1 / .5,XI,-.5 / 2,ZZ,-1 / 2,XI,-2", (0.5, 2)),
        ("h,pauli,coefficient / .5,ZZ,-1 / 2,ZZ,-1 / 0.50,XI,-.5 / 2.0,XI,-2", (0.5, 2)),
        ("pauli;coefficient;h (T) / ZZ;-1;0,5 / XI;-0,5;0,5 / ZZ;-1;2 / XI;-2;2", (0.5, 2)),
        ("h pauli coefficient / 0.5 ZZ -1 / 0.5 XI -0.5 / 2 ZZ -1 / 2 XI -2", (0.5, 2)),
        ("h coefficient pauli / 0.5 -1 ZZ / 0.5 -0.5 XI / 2 -1 ZZ / 2 -2 XI", (0.5, 2)),
        ("J,pauli,coefficient / 1,ZZ,-1 / 1,XI,-.5 / 2,ZZ,-1 / 2,XI,-2", (1, 2)),
        ("J,pauli,i,j,coef / 1,ZZ,0,1,-1 / 1,X,1,,-.5 / 2,ZZ,0,1,-1 / 2,X,1,,-2", (1, 2)),
        ("weak ZZ -1 / weak XI -0.5 / strong ZZ -1 / strong XI -2", ("weak", "strong")),
    ],
)
def test_a_plain_label_column_splits_the_table_and_a_problem_refuses_it(text, labels):
    assert split(text) == dict(zip(labels, (WEAK, STRONG), strict=True))
    with pytest.raises(upea.InputError, match=r"table.csv.*several Hamiltonians.*groupby"):
        upea.EnergyProblem("table.csv")


def test_a_coupling_of_zero_may_leave_a_single_term():
    found = split("h,pauli,coefficient / 0,ZZ,-1 / 0.5,ZZ,-1 / 0.5,XI,-0.5 / 2,ZZ,-1 / 2,XI,-2")
    assert found == {0: {"ZZ": -1}, 0.5: WEAK, 2: STRONG}


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("Size (sites),pauli,coefficient / 1,X,3 / 2,ZZ,-1 / 2,XI,-2", "size"),
        ("1,X,3 / 2,ZZ,-1 / 2,XI,-2", "1"),
        ("1 X 3 / 2 ZZ -1 / 2 XI -2", "1"),
        ("strength,pauli,c / 1,X,3 / 2,ZZ,-1 / 2,XI,-2", "strength"),
        ("k,pauli,coefficient / 1,X,3 / 2,ZZ,-1 / 2,XI,-2", "k"),
    ],
)
def test_a_named_column_is_the_label_whatever_it_looks_like(text, column):
    assert split(text, column) == {1: {"X": 3}, 2: STRONG}


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("part,pauli,coefficient / bond,ZZ,-1 / field,XI,-1 / field,XI,-1", "--label-column"),
        ("bond,pauli,coefficient / 1,ZZ,-1 / 1,XI,-1 / 2,IZ,0 / 2,XI,-1", "--label-column"),
        ("notes,pauli,coefficient / a,ZZ,-1 / b,XI,-1 / c,XI,-1", None),
        ("h,pauli,coefficient / 2,ZZ,-1 / 2,XI,-2", None),
        ("1 ZZ -1 / 2 XI -2", None),
        ("-0.5 ZZ - 1 XI / -0.5 ZZ - 1 XI", None),
    ],
)
def test_the_parts_of_one_hamiltonian_are_added_up(text, warning):
    content = read(text)
    assert isinstance(content, Parsed)
    assert terms_of(content) == STRONG
    assert [warning in note for note in content.notes] == ([True] if warning else [])


def test_a_column_that_could_be_qubits_or_a_coupling_is_named():
    text = "J,pauli,coefficient / 0,Z,1 / 0,X,1 / 1,Z,2 / 1,X,1"
    assert "'J' was read as qubits" in read(text).notes[0]
    assert split(text, "J") == {0: {"Z": 1, "X": 1}, 1: {"Z": 2, "X": 1}}


def test_a_column_that_is_left_over_is_named():
    text = "r,pauli,coefficient,repulsion / 1,ZZ,1,.5 / 1,XI,1,.5 / 2,ZZ,2,.3 / 2,XI,1,.3"
    with pytest.raises(upea.InputError, match="--label-column"):
        read(text)
    assert "'repulsion' varies" in read(text, "r").members[2].notes[0]


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("part,pauli,coef / u,II,1 / u,ZI,1 / u,ZZ,1 / mu,II,1 / mu,ZI,1", None, "--label-column"),
        ("h,pauli,coef / 1,ZZ,1 / ,XI,1 / 2,ZZ,2 / ,XI,1", None, "line 3.*label is empty"),
        ("h,pauli,coef / n/a,Y,1 / 1,Z,1 / 1,X,1 / 2,Z,2 / 2,X,1", None, "line 2.*not a number"),
        ("h,pauli,coef / 1,ZZ,1 / l,XI,1", "h", "line 3.*not a real number"),
        ("h,pauli,coef / 1,ZZ,1 / #REF!,XI,1", "h", "line 3.*not a number"),
        ("h,pauli,coef / LiH,ZZ,1 / lih,XI,1", "h", "line 3.*letter case"),
        ("h,pauli,coef / 1.1,Z,1 / 1.1,X,1 / 1.10,Z,2 / 1.10,X,1", "h", "in several ways"),
        ("h,g,pauli,coef / 1,1,Z,1 / 1,1,X,1 / 1,2,Z,2 / 1,2,X,1", "h", "'g' also tells"),
        ("h,pauli,coef / 1,ZZ,1 / 2,ZZ,1j", "h", "table.csv, h = 2: .*not Hermitian"),
        ("h,pauli,coef / 1,ZZ,1", "g", "no single column 'g'.*h, pauli, coef"),
        ("h,pauli,coef / 1,ZZ,1", "pauli", "column of Pauli strings"),
        ('[["ZZ", 1]]', "h", "needs a table"),
        ("0.5 ZZ -1 / 0.5 XI -0.5 / 2 ZZ -1 / 2 XI -2", None, "ambiguous.*--label-column"),
        ("h pauli coef / 0.5 Z0 Z1 -1 / 0.5 X0 -0.5 / 2 Z0 Z1 -1", None, "Put commas"),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(text, column, cause):
    with pytest.raises(upea.InputError, match=cause):
        read(text, column)


@given(
    st.dictionaries(
        st.floats(-1e6, 1e6), st.tuples(*[st.integers(1, 9)] * 3), min_size=2, max_size=5
    ),
    st.randoms(),
    st.sampled_from([",", ";", "\t", " "]),
)
def test_the_order_of_rows_and_columns_does_not_matter(coefficients, random, separator):
    wanted = {
        label: {word: -value for word, value in zip(("ZZ", "XI", "IX"), values, strict=True)}
        for label, values in coefficients.items()
    }
    rows = [(label, *term) for label, terms in wanted.items() for term in terms.items()]
    random.shuffle(rows)
    order = random.sample(range(3), 3)
    rows.insert(0, ("field", "pauli", "coefficient"))
    lines = [separator.join(str(row[column]) for column in order) for row in rows]
    assert split("\n".join(lines)) == wanted


def test_a_data_frame_is_refused_whole_and_read_by_groups():
    frame = pd.DataFrame({"h": [1, 1, 2, 2], "pauli": ["ZZ", "XI"] * 2, "c": [-1, -0.5, -1, -2]})
    groups = {h: rows[["pauli", "c"]] for h, rows in frame.set_index("h").groupby("h")}
    assert {h: terms_of(rows) for h, rows in groups.items()} == {1: WEAK, 2: STRONG}
    stacked = pd.concat({h: rows.reset_index(drop=True) for h, rows in groups.items()})
    for whole in (frame, frame.set_index("h"), stacked):
        with pytest.raises(upea.InputError, match=r"several Hamiltonians.*groupby"):
            upea.EnergyProblem(whole)
