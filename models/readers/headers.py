"""The names that people give to columns."""

import re
import unicodedata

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
