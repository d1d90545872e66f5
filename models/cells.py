"""What a cell of a table can hold, and the names that people give to columns."""

import datetime as dt
import math
import numbers
import re
import unicodedata
from typing import NamedTuple

import numpy as np


def tidy(text: str) -> str:
    """`text` without padding or invisible marks, and with one spelling of spaces and accents."""
    if text.isascii():
        return text.strip()
    text = re.sub("[\xa0\u202f]", " ", re.sub("[\u200b\u200e\u200f\u2060]", "", text))
    return unicodedata.normalize("NFC", text).strip()


MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "none", "\\n"})
FLAGS = dict.fromkeys(["true", "yes", "vrai", "oui", "wahr", "present", "detected"], 1.0)
FLAGS |= dict.fromkeys(["false", "no", "faux", "non", "falsch", "absent", "notdetected"], 0.0)

_WIDE = re.compile("[\uff01-\uff5e\u3000]")
_ACTIVE = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")
_PLAIN = re.compile(r"[+-]?(?:[0-9]+([.,])?[0-9]*|([.,])[0-9]+)(?:[eE][+-]?[0-9]+)?")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(
    r"([+-]?[1-9][0-9]{0,2}([., '’\xa0\u202f\u2009])[0-9]{3}(?:\2[0-9]{3})*)"
    r"(?:(?!\2)([.,])([0-9]+))?"
)
_PART = r"([0-9]+(?:[.,][0-9]+)?)"
_ANGLE = re.compile(
    rf"([NSEW+-]?) *{_PART} *(?:[°º] *(?:{_PART} *['′’] *(?:{_PART} *(?:[\"″”]|'') *)?)?)?([NSEW]?)"
)


class Exact(str):
    """A number that came from a workbook or a map, so that its point is surely a decimal point."""


class Merged(str):
    """A cell of a workbook that shows the content of another, with which it is merged."""


class _MergedNumber(Merged, Exact):
    pass


class Absent(str):
    """A cell that its line of text ends before."""


class Uncalculated(str):
    """A formula in a workbook that holds no result for it."""


class Row(NamedTuple):
    """The cells of a row up to the last that is filled, and the number that the user sees."""

    number: int
    cells: list[str]


class Number(NamedTuple):
    """A reading of a cell, and the decimal and thousands marks that it shows.

    `doubt` is the mark in a cell such as 1,234, which could be either; `value` takes it as decimal.
    """

    value: float
    decimal: str = ""
    thousands: str = ""
    doubt: str = ""


def merged_copy(cell: str) -> str:
    """The cell, as another that is merged with it shows it."""
    if isinstance(cell, Uncalculated):
        return cell
    return _MergedNumber(cell) if isinstance(cell, Exact) else Merged(cell)


def trimmed(cells: list[str]) -> list[str]:
    """The same list, without the empty cells at its end."""
    while cells and not cells[-1]:
        cells.pop()
    return cells


def as_cell(value: object) -> str:
    """The text of a typed value from a workbook or from the fields of a vector file."""
    if isinstance(value, list | np.ndarray):
        return ", ".join(map(as_cell, value))
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return Exact(str(value).removesuffix(".0"))
    if isinstance(value, dt.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return tidy(str(value))


def narrow(cell: str) -> str:
    """The cell with ASCII for full-width signs and for the digits of other scripts.

    >>> narrow("－１２．５")
    '-12.5'
    """
    if cell.isascii():
        return cell
    cell = _WIDE.sub(lambda sign: unicodedata.normalize("NFKC", sign[0]), cell)
    return re.sub(r"\d", lambda digit: str(int(digit[0])), cell).replace("−", "-")


def escape_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    >>> escape_text("=A1"), escape_text("A1")
    ("'=A1", 'A1')
    """
    return "'" + text if _ACTIVE.match(text) else text


def unescape_text(text: str) -> str:
    """Undo `escape_text`."""
    return text[1:] if text.startswith("'") and _ACTIVE.match(text) else text


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or says NA. A dash does not: some people write it for zero."""
    return cell.lower() in MISSING


def parse_number(cell: str) -> Number | None:
    """The number in a cell, or None.

    >>> parse_number("1 234,5").value, parse_number("1,234").doubt
    (1234.5, ',')
    """
    if isinstance(cell, Exact):
        return Number(float(cell))
    cell = narrow(cell).replace("–", "-")
    if match := _PLAIN.fullmatch(cell):
        value = float(cell.replace(",", "."))
        mark = match[1] or match[2] or ""
        if not math.isfinite(value):
            return None
        return Number(value, doubt=mark) if _EITHER.fullmatch(cell) else Number(value, mark)
    if match := _GROUPED.fullmatch(cell):
        whole, thousands, decimal, fraction = match.groups("")
        return Number(float(f"{whole.replace(thousands, '')}.{fraction}"), decimal, thousands)
    return None


def parse_angle(cell: str, hemispheres: str) -> float | None:
    """Degrees from a cell such as 48°30'N or W 1.5; `hemispheres` is "NS" or "EW".

    >>> parse_angle("1°30'W", "EW")
    -1.5
    """
    match = _ANGLE.fullmatch(narrow(cell).upper())
    if not match or (match[1] and match[5]):
        return None
    side = match[1] or match[5] or "+"
    degrees, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups("0")[1:4])
    if side not in "+-" + hemispheres or minutes >= 60 or seconds >= 60:
        return None
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if side in "-SW" else 1)


_WORDS = {
    "id": "site site_id site_name site_code site_no name code label ident identifier identifiant "
    "nom trap trap_id station station_id point point_id plot plot_id transect transect_id waypoint "
    "site_number trap_no trap_number trap_name trap_code station_name piege numero",
    "x": "easting eastings east x_coord coord_x x_coordinate point_x utm_x x_utm utm_e x_m x_km",
    "y": "northing northings north y_coord coord_y y_coordinate point_y utm_y y_utm utm_n y_m y_km",
    "lon": "long lng longitude decimal_longitude lon_dd long_dd",
    "lat": "latitude decimal_latitude lat_dd",
    "width": "strip_width transect_width largeur",
    "time": "t day temps jour",
    "start": "start_time time_start t0 begin debut start_day",
    "end": "end_time time_end t1 stop finish fin end_day",
    "date": "datetime timestamp visit_date survey_date event_date",
    "start_date": "date_start date_set date_debut",
    "end_date": "date_end date_collected date_fin",
    "value": "values count counts observed observation catch abundance detected valeur effectif",
    "effort": "sampling_effort",
    "sampler": "sampler_name",
    "from": "origin source from_id origin_id input_id",
    "to": "destination target to_id destination_id target_id",
    "cost": "travel_cost travel_time total_cost distance duration minutes hours",
}
_OF_A_VISIT = {
    "year": "yr année jahr año ano anno",
    "month": "mois monat mes mese",
    "day": "jour tag día giorno day_of_month",
    "species": "scientific_name species_name species_code taxon espèce especie common_name "
    "vernacular_name",
    "visit": "visit_no visit_number occasion pass walk rep round survey survey_no event_id",
    "day_of_year": "doy yday julian julian_day jday ordinal_day jour_julien",
}
for _axis, _long in {
    "x": "easting",
    "y": "northing",
    "lon": "longitude",
    "lat": "latitude",
}.items():
    for _end, _word in enumerate(("start", "end")):
        _WORDS[f"{_axis}{_end}"] = " ".join(
            f"{_word}_{name} {name}_{_word} {name}{_end}" for name in (_axis, _long)
        )

_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")


def key(header: str) -> str:
    """A header without case, accents, punctuation or a unit in brackets.

    >>> key("Début (days)"), key("Site_ID")
    ('debut', 'siteid')
    """
    plain = unicodedata.normalize("NFKD", _UNIT.sub("", header) or header).casefold()
    return "".join(letter for letter in plain if letter.isalnum())


def unit_of(header: str) -> str:
    """The unit that a header states, in lower case, or "".

    >>> unit_of("Easting (km)"), unit_of("x_m"), unit_of("x")
    ('km', 'm', '')
    """
    match = _UNIT.search(header) or re.search(r"[_ ](k?m)$", header, re.IGNORECASE)
    return match[1].strip().lower() if match else ""


SYNONYMS = {name: frozenset(map(key, words.split())) for name, words in _WORDS.items()}
USUAL = frozenset(map(key, SYNONYMS)).union(*SYNONYMS.values())
_AXES = [name for name in SYNONYMS if name.rstrip("01") in ("x", "y", "lon", "lat")]
PLACES = frozenset(["wkt", "x2", "y2", "lon2", "lat2", *_AXES]).union(
    *map(SYNONYMS.__getitem__, _AXES)
)
# These describe a visit, but in a list of sites they are attributes like any other.
SYNONYMS |= {name: frozenset(map(key, words.split())) for name, words in _OF_A_VISIT.items()}
