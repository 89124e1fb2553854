"""G′ and G″ against frequency, from a table as a rheometer's software or a spreadsheet exports it."""

import math
import re
import unicodedata
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ..input.sheet import MAX_BYTES, Sheet
from ..input.text import UNREADABLE, read_text, shown
from .spectrum import Moduli

_EXAMPLE = "omega (rad/s),G' (Pa),G'' (Pa)"
# Names in lower case and with letters, digits and primes only. A symbol may stand before or after the words.
_NAMES = {
    "angular frequency": "(ang(ular)?freq(uency)?|kreisfrequenz|omega|ω|w){1,2}",
    "frequency": "((osc(illation)?)?freq(uency|uenz)?|f){1,2}",
    "G'": "(g('|p|prime|1)|storage(modulus)?|elasticmodulus|speichermodul|shearmoduluselasticcomponent){1,2}",
    "G''": "(g(''|pp|doubleprime|2)|loss(modulus)?|viscousmodulus|verlustmodul"
    "|shearmodulusviscouscomponent){1,2}",
}
_PRIMES = str.maketrans(dict.fromkeys("′’‘´`ʹ", "'") | dict.fromkeys('"″”“ʺ', "''"))
# The unit ends a name, in brackets, or else bare, as in "f/Hz", "f in Hz" and "f_Hz".
_BRACKETED = re.compile(r"(.*)[(\[]([^()\[\]]*)[)\]]\s*", re.DOTALL)
_BARE = re.compile(
    r"(.*?)(?:\s+in\s+|\s*[/,]\s*|[\s_]+)((?:rad|1/|s\^?[-−]1|\w?hz|\w?pa|dyn|N/).*)", re.I | re.DOTALL
)
_ANGULAR, _CYCLES = "rad/s", "Hz"
_FREQUENCY_UNITS = {r"rad(/|per)?s(ec)?(-1)?": _ANGULAR, r"hz|hertz": _CYCLES}
_RECIPROCAL = r"1/s(ec)?|s(ec)?-1"
# Only the case of its first letter tells mPa from MPa.
_PASCALS = {
    r"(?i:pa|n/m2)": 1.0,
    r"(?i:kpa)": 1e3,
    "MPa": 1e6,
    "mPa": 1e-3,
    "(?i:gpa)": 1e9,
    r"(?i:dyne?s?/cm2)": 0.1,
}
_GAP = re.compile(r"-*|nan|n/?a|#n/a|null", re.IGNORECASE)
_EXTREME = 1e30  # no unit makes a measurement this large, or its reciprocal this small
_MOST_LISTED = 8


def read_moduli(
    path: Path, frequency_unit: str | None = None, decimal: str | None = None
) -> tuple[Moduli, list[str]]:
    """The positive moduli in Pa against the frequency in rad/s, and sentences on how the table was read."""
    if decimal not in (None, "point", "comma"):
        raise InputError(f"--decimal is point or comma, not {shown(decimal)}.")
    if frequency_unit is not None and not _frequency_unit(frequency_unit):
        raise InputError(f"--frequency-unit is rad/s or Hz, not {shown(frequency_unit)}.")
    text = read_text(path, "table", MAX_BYTES)
    try:
        return _read(Sheet(text, _is_frequency, _is_modulus, _EXAMPLE), frequency_unit, decimal)
    except InputError as error:
        raise InputError(f"In the table {path}, {error}") from None


def _read(sheet: Sheet, frequency_unit: str | None, decimal: str | None) -> tuple[Moduli, list[str]]:
    header, columns = sheet.header, _columns(sheet.header)
    if sheet.delimiter == " " and not all(row.cells[-1] for row in sheet.rows):
        raise InputError(
            "some rows have fewer cells than the header has words. Separate them by commas or tabs."
        )
    units = [_parts(header[index])[1] for index in columns]
    # Below the names there may be rows of symbols, and of units.
    while sheet.rows and not any(re.match(r"\W*\d(?!/)", sheet.rows[0].cells[index]) for index in columns):
        below = [
            _parts(cell) if _meaning(cell) else ("", cell)
            for cell in (sheet.rows[0].cells[i] for i in columns)
        ]
        units = [
            unit if _GAP.fullmatch(cell.strip("[]() ")) else cell
            for unit, (_, cell) in zip(units, below, strict=True)
        ]
        del sheet.rows[0]
    names = [header[index] for index in columns]
    frequency_unit = _frequency_unit(frequency_unit) if frequency_unit else _stated_unit(names[0], units[0])
    factors = [2 * math.pi if frequency_unit == _CYCLES else 1.0, *map(_pascals, names[1:], units[1:])]
    table = sheet.numbers(columns, decimal, "--decimal", _GAP.fullmatch) * factors
    valid = (table > 1 / _EXTREME) & (table < _EXTREME)
    used = valid[:, 1:] & valid[:, :1]
    if not used.any(axis=0).all():
        empty = names[1 + used.any(axis=0).argmin()]
        raise InputError(f"the column {empty!r} has no positive value at a positive frequency.")
    rows, loss = np.nonzero(used)
    read = [
        f"{shown(name)} in {_unit(unit) or 'Pa (assumed)'}"
        for name, unit in zip(names[1:], units[1:], strict=True)
    ]
    notes = [
        f"Read {shown(names[0])} in {frequency_unit}, {' and '.join(read)}. The results are in Pa s and s."
    ]
    if lines := [str(row.line) for row, whole in zip(sheet.rows, used.all(axis=1), strict=True) if not whole]:
        listed = ", ".join(lines[:_MOST_LISTED]) + " and more" * (len(lines) > _MOST_LISTED)
        notes.append(
            f"Gaps and values of zero or less are left out, on line{'s' * (len(lines) > 1)} {listed}."
        )
    frequencies = table[valid[:, 0], 0]
    if len(np.unique(frequencies)) < len(frequencies):
        notes.append("Some frequencies appear more than once. All their rows are fitted together.")
    return Moduli(table[rows, 0], loss == 1, table[rows, 1 + loss]), notes + sheet.swallowed()


def _columns(header: list[str]) -> list[int]:
    """Where the frequency, G′ and G″ stand. An angular frequency goes before a plain one."""
    meanings = [_meaning(cell) for cell in header]
    columns = []
    for wanted in ("angular frequency" if "angular frequency" in meanings else "frequency", "G'", "G''"):
        found = [index for index, meaning in enumerate(meanings) if meaning == wanted]
        if not found:
            coding = " Save it as UTF-8." * any(UNREADABLE in cell for cell in header)
            raise InputError(f"no column is {wanted}. Name them as in: {_EXAMPLE}.{coding}")
        if len(found) > 1:
            raise InputError(
                f"the columns {found[0] + 1} and {found[1] + 1} are both {wanted}. Keep one of them."
            )
        columns += found
    return columns


def _parts(cell: str) -> tuple[str, str]:
    """A column's name, and its unit or else ""."""
    cell = unicodedata.normalize("NFKC", cell[:200].translate(_PRIMES))
    match = _BRACKETED.fullmatch(cell) or _BARE.fullmatch(cell)
    # Brackets may hold a part of the name instead, as in "Storage modulus (G')".
    return (match[1], match[2]) if match and not _named(cell) else (cell, "")


def _named(name: str) -> str | None:
    key = re.sub(r"[^\w']|_", "", name.lower())
    return next((meaning for meaning, pattern in _NAMES.items() if re.fullmatch(pattern, key)), None)


def _meaning(cell: str) -> str | None:
    return _named(_parts(cell)[0])


def _is_frequency(cell: str) -> bool:
    return "frequency" in (_meaning(cell) or "")


def _is_modulus(cell: str) -> bool:
    return _meaning(cell) in ("G'", "G''")


def _unit(text: str) -> str:
    """Without brackets and spaces, and with plain digits for exponents."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace(f"m{UNREADABLE}", "m2")
    return re.sub(r"[\s_()\[\]^·.*]|^-$", "", text)


def _frequency_unit(text: str) -> str | None:
    found = (unit for pattern, unit in _FREQUENCY_UNITS.items() if re.fullmatch(pattern, _unit(text).lower()))
    return next(found, None)


def _stated_unit(name: str, unit: str) -> str:
    """That of the frequency. A mistake is a factor of 2π in every result, so nothing is guessed."""
    stated, angular = _frequency_unit(unit), _meaning(name) == "angular frequency"
    if angular and (not _unit(unit) or re.fullmatch(_RECIPROCAL, _unit(unit).lower())):
        return _ANGULAR
    if not stated or (angular and stated == _CYCLES):
        given = f" with the unit {shown(unit)}" if unit else ""
        raise InputError(
            f"it is not clear whether the column {name!r}{given} is in rad/s or Hz. Give --frequency-unit."
        )
    return stated


def _pascals(name: str, unit: str) -> float:
    for pattern, factor in _PASCALS.items():
        if re.fullmatch(pattern, _unit(unit) or "Pa"):
            return factor
    raise InputError(
        f"the column {name!r} has the unit {shown(unit)}. Use Pa, mPa, kPa, MPa, GPa or dyn/cm2."
    )
