"""The commands of Shor's algorithm."""

from __future__ import annotations

import math
from typing import Any

import click

import upea
from upea.cli import flags


@click.command()
@click.argument("base", type=int)
@click.argument("modulus", type=int)
@flags.shor
@flags.saving
def order(base: int, modulus: int, **options: Any) -> None:
    """Find the order of BASE modulo MODULUS."""
    _run(upea.find_order, (base, modulus), (base, modulus), **options)


@click.command()
@click.argument("number", type=int)
@flags.shor
def factor(number: int, **options: Any) -> None:
    """Find the prime factors of NUMBER."""
    odd = abs(number) // (number & -number or 1)
    # Every base costs the same, so a dry run takes the first that has an order.
    base = next(each for each in range(2, odd + 4) if math.gcd(each, odd) == 1 or not odd)
    _run(upea.factor, (number,), (base, odd), **options)


def _run(
    function: Any,
    arguments: tuple[int, ...],
    previewed: tuple[int, int],
    *,
    dry_run: bool,
    t_count: bool,
    as_json: bool,
    **options: Any,
) -> None:
    from upea.cli import output

    with output.early_warnings():
        if dry_run or t_count:
            preview = upea.preview_order(*previewed, t_count=t_count, **flags.given(options))
            output.show_preview(preview, as_json)
        else:
            output.show(function(*arguments, **flags.given(options)), output.Wanted(as_json))


COMMANDS = (order, factor)
