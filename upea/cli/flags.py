"""The flags that several commands share. A flag that is left out keeps the library's default."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


def _together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _choice(name: str, choices: str, text: str) -> Callable[[Any], Any]:
    return click.option(name, type=click.Choice(choices.split(), case_sensitive=False), help=text)


def switch(name: str, text: str) -> Callable[[Command], Command]:
    """Return a flag that is None unless it is given."""
    return click.option(name, is_flag=True, default=None, help=text)


def number_or_text(text: str) -> int | str:
    """Return an integer if the text is one."""
    return int(text) if text.isascii() and text.isdigit() and len(text) < 19 else text


def numbers(text: str) -> list[int | str]:
    """Return the entries of a list such as 0,1,2."""
    return [number_or_text(each) for each in text.replace(",", " ").split()]


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the flags that the user gave."""
    return {name: value for name, value in flags.items() if value is not None}


state = click.option(
    "--state", help="A label such as 0011 or +1, a dict of them, or a file. Default: all zeros."
)
textbook = click.option("--textbook", is_flag=True, help="Control every Grover call.")
backends_file = click.option(
    "--backends", "backends_file", metavar="FILE", help="A backends.yaml to use."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
output = _together(
    as_json, click.option("--plot", metavar="FILE", help="Draw the result (.png, .pdf or .svg).")
)
report = _together(
    click.option("--table", metavar="FILE", help="Save a survey's table (.csv or .json)."),
    click.option(
        "--save-model", nargs=2, metavar="FILE NAME", help="Add a survey's twin to a backends.yaml."
    ),
)
saving = _together(
    click.option("--out", metavar="RECORD", help="Save the record as JSON."),
    switch("--overwrite", "Replace an existing file."),
)
launching = _together(
    click.option("--dry-run", is_flag=True, help="Show the cost and precision, and run nothing."),
    click.option("--ask-service", is_flag=True, help="A dry run that IBM checks and prices."),
    click.option("--no-wait", is_flag=True, help="Submit to IBM's service and return."),
)
analysis = _together(
    _choice("--estimator", "auto mle mode moment mixture", "Default: auto, the best."),
    switch("--correction/--no-correction", "Remove a count's known bias. Default: yes."),
    click.option("--confidence", type=float, help="Of the interval. Default: 0.95."),
)
running = _together(
    click.option("--bits", type=int, help="Counting bits. Default: 4, or what the problem needs."),
    click.option("--shots", type=int, help="Shots in all. Default: 4096."),
    click.option("--precision", type=float, help="Choose the form and its size for this error."),
    click.option("--backend", help="A name from `upea backends`. Default: aer."),
    backends_file,
    click.option("--noise-scale", type=float, help="Multiply the backend's noise."),
    click.option("--layout", type=numbers, metavar="Q,Q,...", help="The physical qubits to use."),
    click.option(
        "--copies",
        type=number_or_text,
        metavar="auto|N",
        help="Run copies side by side on the chip.",
    ),
    click.option("--seed", type=int, help="Fixes offsets, transpilation and simulation."),
    _choice("--method", "upea pea", "With random offsets (default), or without."),
    _choice("--window", "uniform sine kaiser", "Default: the best for the shots."),
    click.option("--kaiser-beta", type=float, help="The Kaiser window's shape. Default: 6."),
    switch("--iterative", "Use one counting qubit, measured and reset."),
    switch("--chained", "Run a count's shots as rounds of one circuit."),
    switch("--ladder/--no-ladder", "Run many depths, with no counting register."),
    click.option("--auto-ladder", is_flag=True, help="Take the form that should do better."),
    click.option("--depth", type=int, help="A ladder's largest power."),
    click.option("--calls", type=int, help="A ladder's budget of calls, in place of shots."),
    click.option("--approximation-degree", type=int, help="Drop the QFT's smallest rotations."),
    click.option(
        "--offsets", type=number_or_text, metavar="auto|independent|N", help="Default: auto."
    ),
    _choice("--offset-range", "circle bin", "Draw offsets from [0, 1) (default) or [0, 1/T)."),
    switch("--mirror/--no-mirror", "Mirror half the shots. Default: with upea."),
    switch("--twirl/--no-twirl", "Randomise coherent errors. Default: where it helps."),
    switch("--decouple/--no-decouple", "Refocus waiting qubits. Default: where it helps."),
    switch("--verify/--no-verify", "Check the system's state. Default: where it helps."),
    switch("--shortcut/--no-shortcut", "Simulate the system alone. Default: if it is large."),
    switch("--merge/--no-merge", "Compute the powers of a matrix or of one qubit. Default: yes."),
    analysis,
    click.option("--extend", metavar="RECORD", help="Add shots to a saved run of this problem."),
    saving,
    click.option("--export", metavar="FILE", help="Save the circuit (.qasm or .qpy)."),
    click.option("--compare", is_flag=True, help="Run plain PEA too, and show it beside UPEA."),
    launching,
    output,
)
