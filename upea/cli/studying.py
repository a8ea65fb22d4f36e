"""The commands that run studies."""

from __future__ import annotations

import click

import upea


@click.command()
@click.option("--out", required=True, metavar="DIR", help="Where the figures and tables go.")
@click.option("--trials", type=int, default=2**16, show_default=True, help="For each point.")
@click.option("--seed", type=int, default=0, show_default=True)
def paper(out: str, trials: int, seed: int) -> None:
    """Redraw the paper's figures, and test its claims."""
    for claim in upea.studies.reproduce_paper(out, trials=trials, seed=seed).claims.itertuples():
        print(f"{claim.verdict!s:<5}  {claim.claim!s}\n       {claim.measured!s}")


@click.command()
@click.argument("study")
@click.option("--out", required=True, metavar="DIR", help="Where trials and the table go.")
@click.option("--workers", type=int, help="Local processes. Default: one a core.")
@click.option("--dask", metavar="ADDRESS", help="Run on this Dask scheduler instead.")
def sweep(study: str, out: str, workers: int | None, dask: str | None) -> None:
    """Compare methods under noise, as a YAML file describes. Run it again to resume."""
    from upea.reports.text import printable

    table = upea.studies.sweep(
        **upea.studies.read_study(study), out=out, workers=workers, dask=dask
    )
    shown = table.loc[:, :"coverage"].filter(regex=r"(?<!_se)$")
    shown = shown.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
    print(shown.to_string(index=False, float_format="{:.3g}".format))


COMMANDS = (paper, sweep)
