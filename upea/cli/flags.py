"""The flags that several commands share, as click decorators.

A flag that stands for an option of the library has the value None when the user leaves it out.
`given` drops such flags, so that the library's own default applies.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

_DEFAULT_HEADING = "Options"
# Every number with so many digits fits in a signed 64-bit integer.
_MAX_DIGITS = 18


class _OptionWithHeading(click.Option):
    """An option that knows under which heading of the help page it is listed."""

    heading = _DEFAULT_HEADING


class _CommandWithHeadings(click.Command):
    """A command whose help page lists its flags under headings, in the order of declaration."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for flag in self.get_params(ctx):
            if not isinstance(flag, click.Option):
                continue
            help_line = flag.get_help_record(ctx)
            if help_line:
                heading = getattr(flag, "heading", _DEFAULT_HEADING)
                sections.setdefault(heading, []).append(help_line)
        for heading, help_lines in sections.items():
            with formatter.section(heading):
                formatter.write_dl(help_lines)


command = partial(click.command, cls=_CommandWithHeadings)
option = partial(click.option, cls=_OptionWithHeading)


def _combine(
    *decorators: Callable[[Any], Any], heading: str | None = None
) -> Callable[[Command], Command]:
    """Return one decorator that adds several flags, listed under `heading` if one is given."""

    def decorate(function: Any) -> Any:
        # Click appends each flag to `__click_params__`, and reverses that list in the end.
        flags_before = len(getattr(function, "__click_params__", ()))
        for decorator in reversed(decorators):
            function = decorator(function)
        if heading is not None:
            for flag in function.__click_params__[flags_before:]:
                flag.heading = heading
        return function

    return decorate


def _choice(name: str, choices: list[str], help_text: str) -> Callable[[Any], Any]:
    """Return a flag that takes one of `choices`, in upper or lower case."""
    return option(name, type=click.Choice(choices, case_sensitive=False), help=help_text)


def switch(name: str, help_text: str) -> Callable[[Command], Command]:
    """Return an on/off flag whose value is None, and not False, when the user leaves it out."""
    return option(name, is_flag=True, default=None, help=help_text)


def number_or_text(text: str) -> int | str:
    """Return the text as an integer if it consists of digits only, and otherwise unchanged."""
    if text.isascii() and text.isdigit() and len(text) <= _MAX_DIGITS:
        return int(text)
    return text


def comma_list(text: str) -> list[int | str]:
    """Split a list such as "0,1,2" or "zz,sx" at commas and spaces. Digits become integers."""
    return [number_or_text(entry) for entry in text.replace(",", " ").split()]


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the flags without those whose value is None, which the user left out."""
    return {name: value for name, value in flags.items() if value is not None}


STATE_FORMATS = "a label such as 0011 or +1, a dict from labels to amplitudes, or a file"
BACKEND_HELP = "The simulator or device to run on. `upea backends` lists the names."

state = option(
    "--state",
    help=f"The initial state: {STATE_FORMATS}. Default: all qubits in 0, or for a molecule a "
    "state based on Hartree-Fock.",
)
active_space = option(
    "--active-space",
    type=int,
    nargs=2,
    metavar="ELECTRONS ORBITALS",
    help="Reduce a molecule to this many active electrons and orbitals.",
)
textbook = option(
    "--textbook",
    is_flag=True,
    help="Use the textbook circuit, which controls every call of Grover's operator. The default "
    "circuit needs fewer gates.",
)
backends_file = option(
    "--backends",
    "backends_file",
    metavar="FILE",
    help="A YAML file that defines backends of your own.",
)
noise_scale = option(
    "--noise-scale", type=float, help="Multiply the simulated backend's noise by this factor."
)
as_json = option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
output = _combine(
    as_json,
    option("--plot", metavar="FILE", help="Save a plot of the result (.png, .pdf or .svg)."),
)
table = option(
    "--table",
    metavar="FILE",
    help="Save the table of a scan of several problems, or of a device's survey (.csv or .json).",
)
label_column = option(
    "--label-column",
    metavar="NAME",
    help="The column of FILE's table that tells several Hamiltonians apart, by its heading or its "
    "position from 1. Default: a column whose values each have the same Pauli strings, if any.",
)
survey_output = _combine(
    table,
    option(
        "--save-model",
        nargs=2,
        metavar="FILE NAME",
        help="Add a simulated backend called NAME to the YAML file FILE. It has the errors that "
        "`upea characterize` measured.",
    ),
)
overwrite = switch("--overwrite", "Replace an output file that already exists.")
saving = _combine(
    option(
        "--out",
        metavar="RECORD",
        help="Save the run's record (its settings and measured counts) to this JSON file, which "
        "`upea analyze` reads.",
    ),
    overwrite,
)
dry_run = option(
    "--dry-run",
    is_flag=True,
    help="Show what the run would cost and its expected error, without running it.",
)
remote = _combine(
    option(
        "--ask-service",
        is_flag=True,
        help="Do a dry run in which IBM's service checks the jobs and estimates their QPU time.",
    ),
    option(
        "--no-wait",
        is_flag=True,
        help="Submit the jobs to IBM's service and exit. `upea collect` fetches the result later.",
    ),
)
analysis = _combine(
    _choice(
        "--estimator",
        ["auto", "mle", "mode", "moment", "mixture"],
        "How to estimate the value from the outcomes: mle is maximum likelihood without a noise "
        "model, and mode is the most frequent outcome. moment and mixture are for counts and "
        "amplitudes. Default: auto, which picks the best for the data.",
    ),
    switch(
        "--correction/--no-correction",
        "Remove the known bias of a count or an amplitude. Default: on.",
    ),
    option("--confidence", type=float, help="The interval's confidence level. Default: 0.95."),
)

_backend = option("--backend", help=f"{BACKEND_HELP} Default: aer, a noiseless simulator.")
_seed = option(
    "--seed",
    type=int,
    help="Seed the random offsets, the transpiler and the simulator, to make a run repeatable.",
)
_t_count = option(
    "--t-count", is_flag=True, help="Do a dry run that also counts the T gates of one shot."
)
_METHOD_HELP = (
    "upea, the default, adds random offsets to the phase and subtracts them afterwards, which "
    "removes the bias. pea is textbook phase estimation."
)
_window = _choice(
    "--window",
    ["uniform", "sine", "kaiser"],
    "The initial state of the counting qubits. sine and kaiser make large errors rarer. "
    "Default: chosen for the problem and the number of shots.",
)
_shortcut = switch(
    "--shortcut/--no-shortcut",
    "On a noiseless simulator, compute the outcomes from the system's state alone, without "
    "simulating the whole circuit. Default: on for large systems.",
)

_iterative = switch(
    "--iterative/--no-iterative",
    "Use a single counting qubit, which is measured and reset for each bit. Default: off, except "
    "in order finding that runs every gate.",
)

# The flags of `upea order` and `upea factor`.
shor = _combine(
    option("--shots", type=int, help="The number of shots. Default: 24, or 256 under noise."),
    option(
        "--bits",
        type=int,
        help="The number of phase bits to measure. Default: about twice the bits of the modulus.",
    ),
    _backend,
    backends_file,
    _seed,
    _choice("--method", ["upea", "pea"], _METHOD_HELP),
    _window,
    _iterative,
    _shortcut,
    dry_run,
    _t_count,
    as_json,
)

_common_flags = _combine(
    _backend,
    option("--shots", type=int, help="The number of shots for each problem. Default: 4096."),
    option(
        "--precision",
        type=float,
        help="The root-mean-square error to aim for, in the units of the result. upea then "
        "chooses the circuits and the number of shots.",
    ),
    option(
        "--qpu-seconds",
        type=float,
        help="The QPU time to spend in all, by upea's estimate. upea then chooses the circuits and "
        "the number of shots that give the least error.",
    ),
    dry_run,
    _seed,
    saving,
    output,
    heading="Common options",
)
_circuit_flags = _combine(
    option(
        "--bits",
        type=int,
        help="The number of counting qubits, each of which gives one bit of the phase. "
        "Default: 4, or 6 for an energy.",
    ),
    switch(
        "--ladder/--no-ladder",
        "Use a ladder in place of counting qubits: a series of circuits that apply the operator "
        "a growing number of times. Default: only if the problem or the noise requires it.",
    ),
    option(
        "--auto-ladder",
        is_flag=True,
        help="Use a ladder or counting qubits, whichever is predicted to be more accurate.",
    ),
    option(
        "--depth",
        type=int,
        help="How many times a ladder's longest circuit applies the operator.",
    ),
    option(
        "--calls",
        type=int,
        help="How many times a ladder may apply the operator, summed over all shots. Give this "
        "in place of --shots.",
    ),
    option(
        "--extend",
        metavar="RECORD",
        help="Add shots to a run of the same input that was saved with --out.",
    ),
    heading="Kind and size of the circuits",
)
_device_flags = _combine(
    backends_file,
    option(
        "--copies",
        type=number_or_text,
        metavar="auto|N",
        help="Run N copies of the circuit at once, on different qubits of the device. The "
        "problems of a scan share the device in the same way.",
    ),
    option(
        "--layout",
        type=comma_list,
        metavar="Q,Q,...",
        help="The physical qubits to use. Default: the best ones.",
    ),
    switch(
        "--twirl/--no-twirl",
        "Use Pauli twirling, which turns coherent errors into random noise. Default: on where "
        "it helps.",
    ),
    switch(
        "--decouple/--no-decouple",
        "Use dynamical decoupling on idle qubits. Default: on where it helps.",
    ),
    switch(
        "--verify/--no-verify",
        "Also measure the system's qubits, to detect shots in which an error changed their "
        "state. Default: on where it helps.",
    ),
    noise_scale,
    remote,
    heading="Devices and noise",
)
_register_flags = _combine(
    _choice(
        "--method",
        ["upea", "pea", "paper"],
        f"{_METHOD_HELP} paper is Lu and Lin's own protocol: an independent offset for each shot, "
        "no mirror, no mitigation, and their estimator.",
    ),
    _window,
    option("--kaiser-beta", type=float, help="The Kaiser window's shape parameter. Default: 6."),
    _iterative,
    switch(
        "--chained",
        "For a count or an amplitude, run the shots as consecutive rounds of one long circuit, "
        "without resetting the system's qubits.",
    ),
    option(
        "--approximation-degree",
        type=int,
        help="Leave this many of the smallest rotation angles out of the inverse quantum Fourier "
        "transform. Default: 0.",
    ),
    option(
        "--offsets",
        type=number_or_text,
        metavar="auto|independent|N",
        help="How many different random phase offsets to use. independent draws one for each "
        "shot. Default: auto.",
    ),
    _choice(
        "--offset-range",
        ["circle", "bin"],
        "Draw the offsets from a whole turn (circle), or from 1/2^bits of a turn (bin). "
        "Default: circle.",
    ),
    switch(
        "--mirror/--no-mirror",
        "Measure the negated phase in half of the shots, which cancels the bias from readout "
        "errors. Default: on with --method upea.",
    ),
    heading="The counting qubits",
)
_analysis_flags = _combine(
    analysis,
    _shortcut,
    switch(
        "--merge/--no-merge",
        "If the unitary is a matrix or acts on one qubit, compute its powers classically in "
        "place of repeating its gates. Default: on.",
    ),
    option("--export", metavar="FILE", help="Save the circuit (.qasm or .qpy)."),
    option(
        "--compare",
        is_flag=True,
        help="Also run textbook phase estimation (PEA), and show its result for comparison.",
    ),
    _t_count,
    heading="Analysis and studies",
)
# The flags of every command that estimates one value, such as `upea phase`.
running = _combine(_common_flags, _circuit_flags, _device_flags, _register_flags, _analysis_flags)
