"""An FCIDUMP file's header. Each key is applied, known to be harmless, or named."""

from __future__ import annotations

import re

import numpy as np

from upea.arrays import Ints
from upea.errors import InputError, excerpt

_APPLIED = {"NORB", "NELEC", "MS2", "ORBSYM", "ISYM", "UHF", "IUHF"}
# These describe the run that wrote the file, or steer the program that reads it.
_HARMLESS = {"PNTGRP", "OCC", "CLOSED", "NROOT", "MEMORY", "SYML", "PROPBITLEN", "III", "ST"}
# Where these are set, the integrals have less symmetry than those of real orbitals.
_COMPLEX = ("SYMLZ", "KSYM", "TREL", "COMPLEX", "ICOMPLEX", "GHF", "IGHF", "IGENERAL", "GENERAL")
_OFF = re.compile(r"[-+]?0+|\.?F\w*\.?")
_MAX_REPEATS = 4096
_IRREPS = 8


class Namelist:
    """The values of each key."""

    def __init__(self, text: str, notes: list[str]) -> None:
        _, *parts = re.split(r"\b([A-Z]\w*)(?:\(1\))?\s*=", text.upper())
        self._values: dict[str, list[str]] = {}
        for key, given in zip(parts[::2], parts[1::2], strict=True):
            values: list[str] = []
            for count, value in re.findall(r"(?:(\d{1,9})\*)?([^\s,;\"]+)", given):
                values += [value] * min(int(count or 1), _MAX_REPEATS - len(values))
            if self._values.setdefault(key, values) != values:
                raise InputError(f"the FCIDUMP header gives two values for {excerpt(key)}")
        periodic = set(self._values.get("NPROP", [])) - {"0", "1"}
        if key := next(filter(self.is_on, _COMPLEX), "NPROP" if periodic else ""):
            raise InputError(
                f"{key} says that the orbitals are complex, relativistic or of mixed spin, which "
                "is not supported: write the integrals of real orbitals, from RHF, ROHF or UHF"
            )
        for key in sorted(self._values.keys() - {*_APPLIED, *_HARMLESS, *_COMPLEX, "NPROP"}):
            notes.append(f"The FCIDUMP header's key {excerpt(key)} was not applied.")

    def is_on(self, key: str) -> bool:
        """Return whether a key has any value but 0 or false."""
        return not all(map(_OFF.fullmatch, self._values.get(key, [])))

    @property
    def is_unrestricted(self) -> bool:
        """Whether each spin has its own orbitals."""
        return self.is_on("UHF") or self.is_on("IUHF")

    def whole(self, key: str, default: int | None = None) -> int:
        """Return a key's one whole number."""
        if key not in self._values and default is not None:
            return default
        values = self._values.get(key, [])
        if len(values) != 1 or not re.fullmatch("[-+]?[0-9]{1,6}", values[0]):
            raise InputError(f"the FCIDUMP header needs one whole number for {key}")
        return int(values[0])

    def symmetries(self, orbitals: int) -> tuple[Ints, int | None]:
        """Return each orbital's irrep from 0, and the state's. ISYM=1 is written regardless."""
        wanted, labels = self.whole("ISYM", 1), self._values.get("ORBSYM", [])
        usable = len(labels) == orbitals and all(re.fullmatch("[0-9]{1,3}", x) for x in labels)
        numbers = np.array(labels if usable else [1] * orbitals, np.int64)
        if wanted in (0, 1):
            # PySCF counts from 0, and a linear molecule's irreps go on in tens.
            return (numbers - 1 if numbers.all() else numbers % 10) % _IRREPS, None
        if not (
            usable and 1 <= min(wanted, numbers.min()) <= max(wanted, numbers.max()) <= _IRREPS
        ):
            raise InputError(
                f"ISYM={wanted} needs an ORBSYM for each orbital, and both numbered from 1 to "
                f"{_IRREPS} as Molpro does. In PySCF, use molpro_orbsym=True"
            )
        return numbers - 1, wanted - 1
