"""The flags that several commands share. A flag that is left out keeps the library's default."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


class _Grouped(click.Option):
    group = "Options"


class Grouping(click.Command):
    """A command whose help lists its flags in groups, its own and the common ones first."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for flag in self.get_params(ctx):
            if isinstance(flag, click.Option) and (line := flag.get_help_record(ctx)):
                groups.setdefault(getattr(flag, "group", "Options"), []).append(line)
        for name, lines in groups.items():
            with formatter.section(name):
                formatter.write_dl(lines)


command = partial(click.command, cls=Grouping)
option = partial(click.option, cls=_Grouped)


def _group(name: str | None, *decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """Return several flags as one decorator, under a heading of the help if there is a `name`."""

    def decorate(function: Any) -> Any:
        earlier = len(getattr(function, "__click_params__", ()))
        for decorator in reversed(decorators):
            function = decorator(function)
        for flag in function.__click_params__[earlier:] if name else ():
            flag.group = name
        return function

    return decorate


_together = partial(_group, None)


def _choice(name: str, choices: str, text: str) -> Callable[[Any], Any]:
    return option(name, type=click.Choice(choices.split(), case_sensitive=False), help=text)


def switch(name: str, text: str) -> Callable[[Command], Command]:
    """Return a flag that is None unless it is given."""
    return option(name, is_flag=True, default=None, help=text)


def number_or_text(text: str) -> int | str:
    """Return an integer if the text is one."""
    return int(text) if text.isascii() and text.isdigit() and len(text) < 19 else text


def numbers(text: str) -> list[int | str]:
    """Return the entries of a list such as 0,1,2."""
    return [number_or_text(each) for each in text.replace(",", " ").split()]


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the flags that the user gave."""
    return {name: value for name, value in flags.items() if value is not None}


state = option(
    "--state", help="A label such as 0011 or +1, a dict of them, or a file. Default: 0s."
)
active_space = option("--active-space", type=int, nargs=2, help="Active electrons and orbitals.")
textbook = option("--textbook", is_flag=True, help="Control every Grover call.")
backends_file = option("--backends", "backends_file", metavar="FILE", help="Your backends.yaml.")
as_json = option("--json", "as_json", is_flag=True, help="Print one JSON object.")
output = _together(
    as_json, option("--plot", metavar="FILE", help="Draw the result (.png, .pdf or .svg).")
)
report = _together(
    option("--table", metavar="FILE", help="Save a survey's table (.csv or .json)."),
    option("--save-model", nargs=2, metavar="FILE NAME", help="Add a twin to a backends.yaml."),
)
saving = _together(
    option("--out", metavar="RECORD", help="Save the record as JSON."),
    switch("--overwrite", "Replace an existing file."),
)
dry_run = option("--dry-run", is_flag=True, help="Show the cost and precision, and run nothing.")
remote = _together(
    option("--ask-service", is_flag=True, help="A dry run that IBM checks and prices."),
    option("--no-wait", is_flag=True, help="Submit to IBM's service and return."),
)
analysis = _together(
    _choice("--estimator", "auto mle mode moment mixture", "Default: auto, the best."),
    switch("--correction/--no-correction", "Remove a count's known bias. Default: yes."),
    option("--confidence", type=float, help="Of the interval. Default: 0.95."),
)
_backend = option("--backend", help="A name from `upea backends`. Default: aer.")
_seed = option("--seed", type=int, help="Fixes offsets, transpilation and simulation.")
_t_count = option("--t-count", is_flag=True, help="A dry run that also counts T gates.")
_method = _choice("--method", "upea pea", "With random offsets (default), or without.")
_window = _choice("--window", "uniform sine kaiser", "Default: the best for the shots.")
_shortcut = switch("--shortcut/--no-shortcut", "Simulate the system alone. Default: if large.")
shor = _together(
    option("--shots", type=int, help="Default: 24, or 256 under noise."),
    option("--bits", type=int, help="Counting bits. Default: twice those of the modulus."),
    *(_backend, backends_file, _seed, _method, _window, _shortcut, dry_run, _t_count, as_json),
)
running = _together(
    _group(
        "Most runs",
        _backend,
        option("--shots", type=int, help="Shots in all. Default: 4096."),
        option("--precision", type=float, help="Choose the form and its size for this error."),
        *(dry_run, _seed, saving, output),
    ),
    _group(
        "Form and size",
        option("--bits", type=int, help="Counting bits. Default: 4, or what the problem needs."),
        switch("--ladder/--no-ladder", "Run many depths, with no counting register."),
        option("--auto-ladder", is_flag=True, help="Take the form that should do better."),
        option("--depth", type=int, help="A ladder's largest power."),
        option("--calls", type=int, help="A ladder's budget of calls, in place of shots."),
        option("--extend", metavar="RECORD", help="Add shots to a saved run of this problem."),
    ),
    _group(
        "Devices and noise",
        backends_file,
        option("--copies", type=number_or_text, metavar="auto|N", help="Run copies side by side."),
        option("--layout", type=numbers, metavar="Q,Q,...", help="The physical qubits to use."),
        switch("--twirl/--no-twirl", "Randomise coherent errors. Default: where it helps."),
        switch("--decouple/--no-decouple", "Refocus waiting qubits. Default: where it helps."),
        switch("--verify/--no-verify", "Check the system's state. Default: where it helps."),
        option("--noise-scale", type=float, help="Multiply the backend's noise."),
        remote,
    ),
    _group(
        "The counting register",
        *(_method, _window),
        option("--kaiser-beta", type=float, help="The Kaiser window's shape. Default: 6."),
        switch("--iterative", "Use one counting qubit, measured and reset."),
        switch("--chained", "Run a count's shots as rounds of one circuit."),
        option("--approximation-degree", type=int, help="Drop the QFT's smallest rotations."),
        option("--offsets", type=number_or_text, metavar="auto|independent|N", help="How many."),
        _choice("--offset-range", "circle bin", "Draw offsets from [0, 1) (default) or [0, 1/T)."),
        switch("--mirror/--no-mirror", "Mirror half the shots. Default: with upea."),
    ),
    _group(
        "Analysis and studies",
        *(analysis, _shortcut),
        switch("--merge/--no-merge", "Compute a matrix's or one qubit's powers. Default: yes."),
        option("--export", metavar="FILE", help="Save the circuit (.qasm or .qpy)."),
        option("--compare", is_flag=True, help="Run plain PEA too, and show it beside UPEA."),
        _t_count,
    ),
)
