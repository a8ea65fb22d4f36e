"""The command that gives a fault-tolerant budget. Its docstring is its help page."""

from pathlib import Path
from typing import Any

import click

import upea
from upea.cli import flags


@flags.command()
@click.argument("file")
@click.option(
    "--error",
    type=float,
    required=True,
    help="How far the energy may lie from the ground level, in the Hamiltonian's units. Chemical "
    "accuracy is 0.0016 hartree.",
)
@click.option(
    "--confidence", type=float, help="The probability of staying within that error. Default: 0.95."
)
@click.option(
    "--overlap",
    type=float,
    help="The least weight (squared overlap) of the initial state on the ground level. Default: 1.",
)
@flags.active_space
@flags.output
@click.option("--table", metavar="FILE", help="Save every method's budget (.csv or .json).")
@click.option("--overwrite", is_flag=True, help="Replace the table's file if it exists.")
def resources(file: str, **options: Any) -> None:
    """Estimate what a ground energy costs on a fault-tolerant machine.

    FILE holds the Hamiltonian, as for `upea energy`. The result is the Toffoli gates and the
    logical qubits of phase estimation by qubitization, beside those of other methods.
    """
    from upea.cli.output import OutputOptions, show

    output = OutputOptions.pop_from(options)
    del options["overwrite"]
    budget = upea.estimate_resources(Path(file), **flags.given(options))
    show(budget, output._replace(plot=None))
    if output.plot is not None:
        from upea.reports.plots import offscreen_axes, save_figure

        figure, (ax,) = offscreen_axes()
        budget.plot(ax)
        save_figure(figure, output.plot)
