"""Each reader refuses input past its limits quickly, in a process whose memory is capped."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import at_most

MOST_SECONDS, MOST_BYTES = 2, 2**31
ENERGY, PHASE, ANALYZE = "EnergyProblem", "PhaseProblem", "analyze"
QASM3 = "OPENQASM 3.0;\nqubit q;\n"
DOUBLING = "".join(f"gate g{n + 1} a {{ g{n} a; g{n} a; }}\n" for n in range(60))
CASES = {
    "a table of terms, long": (ENERGY, "term,value\n" + "XX,1\n" * 10**6),
    "a table of terms, wide": (ENERGY, "XX" + ",1" * 10**6),
    "a printed sum, long": (ENERGY, "1 [X0] + " * 10**6 + "1 []"),
    "a printed sum, nested": (ENERGY, "(" * 10**5 + "X(0)" + ")" * 10**5),
    "a printed sum, on a far qubit": (ENERGY, "1 [X999999999]"),
    "a literal, nested": (ENERGY, "[" * 10**5 + '"X"' + "]" * 10**5),
    "a matrix, large": (ENERGY, ("1 " * 2500 + "\n") * 2500),
    "FCIDUMP, many orbitals": (ENERGY, "&FCI NORB=99999, NELEC=2 &END\n"),
    "FCIDUMP, long": (ENERGY, "&FCI NORB=2, NELEC=2 &END\n" + "1 1 1 1 1\n" * 500_000),
    "OpenQASM 3, an endless loop": (PHASE, QASM3 + "for int i in [0:999999999999] { x q; }"),
    "OpenQASM 3, doubling gates": (PHASE, QASM3 + "gate g0 a { x a; }\n" + DOUBLING + "g60 q;"),
    "OpenQASM 3, nested": (PHASE, QASM3 + "p(" + "(" * 10**5 + "1" + ")" * 10**5 + ") q;"),
    "OpenQASM 3, a tower of powers": (PHASE, QASM3 + "p(9**9**9**9) q;"),
    "OpenQASM 2, wide": (PHASE, "OPENQASM 2.0;\nqreg q[999999999];"),
    "a table of counts, long": (ANALYZE, "outcome,count\n" + "01,1\n" * 10**6),
    "counts, nested": (ANALYZE, "{'a':" * 10**5 + "1" + "}" * 10**5),
    "Grover data, long": (ANALYZE, "powers,shots,good\n" + "1,2,1\n" * 10**6),
}
REFUSE = f"""
import resource, sys, time, upea, upea.inputs.qasm.version_3
read = getattr(upea, sys.argv[1])
resource.setrlimit(resource.RLIMIT_DATA, ({MOST_BYTES},) * 2)
start = time.perf_counter()
try:
    read(sys.argv[2])
except upea.InputError:
    print(time.perf_counter() - start)
"""


def rows():
    with tempfile.TemporaryDirectory() as folder:
        for name, (reader, text) in CASES.items():
            path = Path(folder, "input.txt")
            path.write_text(text)
            output = subprocess.run(
                [sys.executable, "-c", REFUSE, reader, path], capture_output=True
            ).stdout
            yield at_most(
                f"Seconds to refuse {name}", float(output or "inf"), MOST_SECONDS, "{:.2f}"
            )
