"""Plain text for people: numbers with the digits that their error calls for, and labelled rows."""

import html
import math

# An allowance for bias below this share of the standard error is too small to mention.
MIN_SHOWN_ALLOWANCE = 1e-3
# Numbers outside these sizes are written with an exponent, as plain decimals would be hard to read.
_SMALLEST_PLAIN = 1e-5
_LARGEST_PLAIN = 1e10
# A float holds no more significant digits than this.
_FLOAT_DIGITS = 17
# The unit of each kind of estimate that has one.
UNITS = {"phase": "turns", "angle": "rad", "energy": "units of H", "gap": "units of H"}


def table(rows: list[tuple[str, str]]) -> str:
    """Return (label, text) rows as two aligned columns that are safe to print in a terminal."""
    width = max(len(label) for label, _ in rows)
    return "\n".join(printable(f"{label:<{width}}  {text}") for label, text in rows)


def html_table(rows: list[tuple[str, str]]) -> str:
    """Return (label, text) rows as an HTML table, in which all text stays text."""

    def cell(tag: str, text: str) -> str:
        return f'<{tag} style="text-align:left">{html.escape(printable(text))}</{tag}>'

    body = "".join(f"<tr>{cell('th', label)}{cell('td', text)}</tr>" for label, text in rows)
    # These classes keep MathJax from typesetting text between dollar signs.
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'


class Tabulated:
    """A mixin for objects that show as labelled rows, both in a terminal and in a notebook."""

    def _shown_rows(self) -> list[tuple[str, str]]:
        """Return all the rows to show, as (label, text)."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return table(self._shown_rows())

    def _repr_html_(self) -> str:
        """Return the rows as an HTML table, which Jupyter shows in place of the `repr`."""
        return html_table(self._shown_rows())


def counted(number: int, noun: str) -> str:
    """Return a number with its noun in the singular or the plural: "1 qubit", "1,024 qubits"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def interval_name(confidence: float) -> str:
    """Return a name such as "95% interval" or "99.5% interval"."""
    return f"{100 * confidence:.10g}% interval"


def value_with_unit(value: float, stderr: float, unit: str | None) -> str:
    """Return "value ± stderr", followed by its unit if it has one, and by what the ± means."""
    return " ".join(filter(None, [with_error(value, stderr), unit, "(± one standard error)"]))


def interval_ends(interval: tuple[float, float], stderr: float) -> str:
    """Return "low to high", with both ends rounded to suit `stderr`."""
    low, high = (rounded(end, stderr) for end in interval)
    return f"{low} to {high}"


def printable(text: str) -> str:
    """Escape control characters, so that text from a file cannot send commands to the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def with_error(value: float, stderr: float) -> str:
    """Return "value ± stderr", rounded as `rounded` does, and both with the same exponent."""
    exponent = _exponent(value, stderr)
    return f"{_written(value, stderr, exponent)} ± {_written(stderr, stderr, exponent)}"


def with_interval(value: float, stderr: float, interval: tuple[float, float]) -> str:
    """Return "value ± stderr, interval low to high", all rounded to suit `stderr`."""
    return f"{with_error(value, stderr)}, interval {interval_ends(interval, stderr)}"


def rounded(value: float, stderr: float) -> str:
    """Format `value` with as many decimals as show two significant digits of `stderr`.

    If `stderr` is 0 or NaN, the value gets 12 significant digits.
    """
    return _written(value, stderr, _exponent(value, stderr))


def significant(value: float, spread: float, digits: int = 6) -> str:
    """Format one of several numbers that lie within about `spread` of each other.

    It gets `digits` significant digits, and more if an offset that the numbers share would use
    those up. A Hamiltonian's constant term is such an offset to its energies.
    """
    if 0 < spread < abs(value) < math.inf:
        digits += math.floor(math.log10(abs(value)) - math.log10(spread))
    return f"{value:.{min(digits, _FLOAT_DIGITS)}g}"


def _exponent(value: float, stderr: float) -> int:
    """Return the power of ten in which to write a value and its error, or 0 for plain decimals."""
    size = max(abs(value), stderr)
    if _SMALLEST_PLAIN <= size < _LARGEST_PLAIN or not 0 < size < math.inf:
        return 0
    return math.floor(math.log10(size))


def _written(number: float, stderr: float, exponent: int) -> str:
    """Format a number in units of 10^exponent, down to the second digit of `stderr`."""
    if not 0 < stderr < math.inf:
        return f"{number:.12g}"
    decimals = max(0, 1 + exponent - math.floor(math.log10(stderr)))
    if not exponent:
        return f"{number:.{decimals}f}"
    return f"{number / 10.0**exponent:.{decimals}f}e{exponent:+03d}"
