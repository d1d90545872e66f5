"""Every key of the schema changes the answer, or is refused or warned of by name, in every kind."""

import contextlib
import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import shapely
from fieldplan.doe import load_study
from fieldplan.doe.kinds.introduction.kind import IntroductionTable
from fieldplan.doe.kinds.trend.study import TrendSettings
from fieldplan.doe.studyfile.schema import (
    AbundanceTable,
    BacktestTable,
    CheckTable,
    FitTable,
    ForecastTable,
    FreedomTable,
    ObservationTable,
    PowerTable,
    TrapsTable,
    TravelTable,
    ValidateTable,
)
from fieldplan.models import Grid, write_raster, write_table
from fieldplan.solvers import InputError

pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")

# A value for each key that is not its default. "FIRST" is a site of the plain design, and "OTHER" a
# candidate outside it. None marks a key that cannot change the answer, or that every study gives.
PROBES = {
    ("design", TrendSettings): {
        **{"sites": 2, "draws": 2, "fresh_draws": 3, "seed": 7, "criterion": "A", "chance": 0.1},
        **{"prior": "fit/fit.json", "earlier": "seen.csv", "pilot": "seen.csv", "maximin": True},
        **{"parameters": "r", "relative": True, "target": "r * r", "forecast_time": 2},
        **{"forecast_of": "2 * u", "balance": 0.2, "robust": True, "misfit": 2.0},
        **{"probability_share": 0.5, "base_camp": [1, 1], "fixed": "OTHER", "excluded": "FIRST"},
        **{"replicates": 3, "min_distance": 8.5, "strata": "x", "at_least": 1, "at_most": 1},
        **{"cost": "1 + x", "budget": 2, "max_tour": 3, "crews": 2, "visits": 1},
        **{"common_times": False, "prove": True, "pareto": True, "compare": {"old": "sites.csv"}},
        **{"effort_curve": True, "standard_errors": {"r": 5.0}, "refine": True, "plot_cost": 9},
        **{"per_year": 2, "patterns": [[2027, 2029]], "rotation": 3, "decline": 0.3},
        **{"starts": None, "time_limit": None, "inclusion": "1 + x", "species_weights": {"a": 2}},
        "programme": {"sites": 4, "every": 2},
    },
    ("travel", TravelTable): {
        **{"costs": "costs.csv", "base_camp": "FIRST", "friction": "slow.tif", "visit_cost": 2},
        **{"barriers": shapely.box(7.6, 0.7, 7.9, 11.3), "unit": "hours"},
    },
    ("observation", ObservationTable): {
        **{"family": "gaussian", "mean": "9 * u", "times": [0.5, 2], "windows": [[0, 2]]},
        **{"detection": 0.5, "effort": 3, "sd": 2, "size": 2, "trials": 4, "zero_inflation": 0.3},
        **{"repeats": 2, "season": 2, "covariates": {"wind": 2}, "removes": True},
        **{"distance": {"bands": [0, 0.5], "scale": 0.3}, "columns": None},
        **{"species": None, "blank": None, "power": 1.5, "dispersion": 2},
        **{"encounter": 1, "encounter_slope": 1},
    },
    ("candidates", TrapsTable): {
        **{"file": "sites.csv", "crs": 32632, "layer": "traps", "id_field": "name"},
        **{"columns": {"id": "name"}, "relative": True, "spacing": 5, "width": 0.5, "angle": 30},
        **{"length": 2, "exclude": "x < 4", "exclude_area": shapely.box(0, 0, 5, 12), "radius": 2},
    },
    ("introduction", IntroductionTable): {
        **{"risk": "y", "amount": 5, "state": "v", "time": 1, "between": [0, 2], "moments": 3},
        **{"foci": 2, "mortality": 2, "infested": None, "found_by": 9, "samples": None},
    },
    ("fit", FitTable): {
        **{"bounds": {"r": [0.7, 0.8]}, "profile": True, "earlier": "earlier.csv"},
        **{"nested": {"simpler": {"r": 0.6}}, "starts": None, "refine": None},
        "derived": {"twice": "2 * r"},
    },
    ("abundance", AbundanceTable): {"area": "1 + x", "by": shapely.box(0, 0, 5, 12)},
    ("power", PowerTable): {
        **{"decline": 0.6, "wanted": 0.6, "alpha": 0.2, "site_by_time": 0.4},
        **{"visits": [2], "every": [2]},
    },
    ("forecast", ForecastTable): {"times": []},
    ("check", CheckTable): {
        **{"replicates": 3, "seed": 5, "truth": {"r": 0.6}, "effects": {"growth": "r"}},
        **{"rivals": ["random"], "bounds": {"r": [0.7, 0.8]}, "profile": True},
        "rival_replicates": 3,
    },
    ("validate", ValidateTable): {"split": 1, "blocks": 3, "regression": ["x * y"]},
    ("backtest", BacktestTable): {"sites": 3, "split": 1, "random": 6},
    ("freedom", FreedomTable): {"present": 0.9, "new_arrival": 0.3, "season": 1.5},
}
VERBS = {
    "fit": lambda study: study.fit("seen.csv", workers=1),
    "abundance": lambda study: study.fit("seen.csv", workers=1),
    "power": lambda study: study.power(workers=1),
    "forecast": lambda study: study.fit("seen.csv", workers=1),
    "check": lambda study: study.check("plan/result.json", workers=1),
    "validate": lambda study: study.validate("seen.csv", workers=1),
    "backtest": lambda study: study.backtest("seen.csv", workers=1),
    "freedom": lambda study: study.freedom("empty.csv", "empty.csv"),
}
CHEAP = {
    "design": {"robust": False, "draws": 0, "refine": False},
    "fit": {"profile": False, "starts": 1},
    "check": {"replicates": 2},
    "power": {"decline": 0.5, "visits": [1], "every": [1]},
    "backtest": {"sites": 2, "random": 5},
}
# These keys are used, and rightly leave the answer for this small study as it is.
CHANGES_NOTHING = {
    ("an introduction", "design.replicates"),  # a second trap is better placed elsewhere
    ("trend", "design.refine"),  # its mesh is fine enough
}
KINDS = [
    *("reaction-diffusion", "with several states or events", "with traps that remove"),
    *("long-distance dispersal", "with a random field", "with random effects"),
    *("parameter-varying", "an introduction", "particles", "trend"),
]


@pytest.mark.parametrize(("table", "schema"), PROBES)
def test_every_key_has_a_probe(table, schema):
    assert PROBES[table, schema].keys() == schema.model_fields.keys()


def answer(tables, table):
    """The result of the verb that reads a `table`, and every message that it gave."""
    try:
        study = load_study(tables)
        result = VERBS.get(table, lambda study: study.design(workers=1))(study)
    except InputError as error:
        return None, str(error)
    fields = {k: v for k, v in result.document().items() if k not in ("seconds", "inputs")}
    return json.dumps([fields, str(result)], default=repr), " ".join(result.warnings)


def write_inputs(tables):
    """The files that the probes name; returns the ids that they do."""
    study = load_study(tables)
    plan = study.design(workers=1)
    plan.write("plan")
    for seed, name in enumerate(["seen.csv", "earlier.csv"]):
        study.simulate(plan, seed=seed).write(name)
    if study.introduction is None:
        study.fit("seen.csv", workers=1).write("fit")
    ids = study.candidates.ids
    write_table("sites.csv", {"id": ids[: len(plan.sites)]})
    write_table("costs.csv", {"id": ids} | dict.fromkeys(ids, np.arange(len(ids))))
    write_raster("slow.tif", np.full((24, 24), 3.0), Grid(24, 24, 0.5, 0.5))
    Path("empty.csv").write_text("id,time,value\nC15,1,0\nC16,2,0\n")
    return {"FIRST": plan.sites.ids[0], "OTHER": min(set(ids) - set(plan.sites.ids))}


@pytest.fixture(scope="module", params=KINDS)
def inputs(request, studies, tmp_path_factory):
    """A kind's name and tables, the folder of the files that the probes name, and their ids."""
    text = studies[request.param].replace("sites = 30", "sites = 4").replace("= 8", "= 4")
    tables = tomllib.loads(text)
    tables["design"] |= CHEAP["design"]
    with contextlib.chdir(folder := tmp_path_factory.mktemp("inputs")):
        return request.param, tables, folder, write_inputs(tables)


@pytest.mark.parametrize(("table", "schema"), PROBES, ids=[table for table, _ in PROBES])
def test_no_key_is_silently_ignored(table, schema, inputs, monkeypatch):
    kind, tables, folder, ids = inputs
    monkeypatch.chdir(folder)
    own = tables.get(table, {}) | CHEAP.get(table, {})
    if (kind, table) == ("trend", "fit"):
        del own["starts"]
    plain, usual = answer(tables | ({table: own} if own else {}), table)
    ignored = []
    for key, probe in PROBES[table, schema].items():
        value = ids.get(probe, probe) if isinstance(probe, str) else probe
        if (kind, f"{table}.{key}") in CHANGES_NOTHING:
            continue
        if probe is None or own.get(key, schema.model_fields[key].default) == value:
            continue
        found, messages = answer(tables | {table: own | {key: value}}, table)
        is_named = re.search(rf"\b{key}\b", messages) or (not found and ": this table" in messages)
        verb_is_refused = plain is None and messages == usual
        if found in (plain, None) and not (is_named or verb_is_refused):
            ignored.append(f"{table}.{key}: {messages[:200]}")
    assert not ignored, "\n".join(ignored)


@pytest.mark.parametrize("kind", KINDS)
def test_no_kind_swallows_a_scheduler(kind, studies):
    study = load_study(tomllib.loads(studies[kind]))
    try:
        messages = " ".join(study.design(cache=False, scheduler="no such://address").warnings)
    except InputError as error:
        messages = str(error)
    assert "scheduler" in messages
