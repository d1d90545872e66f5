"""One network for several species."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from fieldplan.doe import load_study
from fieldplan.solvers import FieldplanWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")

# The intercept and the slope on height of each species' log mean.
TRUTH = {"wren": (2.0, -1.5), "pipit": (1.0, 2.0), "robin": (1.5, 0.2)}
HEIGHTS = np.linspace(-1, 1, 12)
IDS = [f"S{k:02}" for k in range(len(HEIGHTS))]
PLAIN = {"robust": False, "draws": 0, "pareto": False}


@pytest.fixture
def counts(tmp_path):
    rng = np.random.default_rng(1)
    sites = pd.DataFrame({"id": IDS, "x": range(12), "y": rng.uniform(0, 5, 12), "height": HEIGHTS})
    sites.to_csv(tmp_path / "sites.csv", index=False)
    rows = [
        (site, year, name, rng.poisson(np.exp(level + slope * height)))
        for year in range(1, 7)
        for site, height in zip(IDS, HEIGHTS, strict=True)
        for name, (level, slope) in TRUTH.items()
    ]
    rows += [(site, 1, "hoopoe", int(site == "S03")) for site in IDS]
    table = pd.DataFrame(rows, columns=["id", "time", "species", "value"])
    table.to_csv(tmp_path / "counts.csv", index=False)
    return tmp_path / "counts.csv"


def study_of(counts, species=tuple(TRUTH), times=(7, 8), power=None, **design):
    given = {"sites": 3, "pilot": str(counts), **PLAIN, **design}
    return load_study(
        {
            "model": {"kind": "regression", "terms": ["height"]},
            "observation": {"family": "poisson", "times": times, "species": species},
            "candidates": {"file": str(counts.with_name("sites.csv"))},
            "design": given,
            "power": power,
        }
    )


def log_efficiencies(plan, designs):
    """For each design and species, the log D-efficiency against the best of the `designs`."""
    rows = np.column_stack([np.ones(12), HEIGHTS])
    scores = []
    for own in plan.document()["species"].values():
        means = np.exp(rows @ list(own["values"].values()))
        totals = [rows[d].T @ (means[d, None] * rows[d]) for d in map(list, designs)]
        scores.append(np.linalg.slogdet(totals)[1] / 2)
    return (np.array(scores) - np.max(scores, axis=1, keepdims=True)).T


@pytest.mark.parametrize("maximin", [False, True])
@pytest.mark.parametrize("weights", [{}, {"wren": 6}])
def test_the_design_and_the_losses_are_those_of_enumeration(counts, maximin, weights):
    plan = study_of(counts, maximin=maximin, species_weights=weights, prove=False).design()
    designs = list(itertools.combinations(range(12), 3))
    logs = log_efficiencies(plan, designs)
    weighted = logs * [weights.get(name, 1) for name in TRUTH]
    merits = weighted.min(axis=1) if maximin else weighted.mean(axis=1)
    own = designs.index(tuple(sorted(map(IDS.index, plan.sites.ids))))
    assert merits[own] == pytest.approx(merits.max())
    kept = [each["efficiency"] for each in plan.document()["species"].values()]
    assert kept == pytest.approx(np.exp(logs[own]), rel=1e-5)


def test_each_species_is_promised_what_it_would_be_alone(counts):
    plan = study_of(counts, robust=None, draws=None, sites=5).design()
    for name in TRUTH:
        alone = study_of(counts, name, robust=None, draws=None, sites=5).evaluate(plan.sites)
        for key, error in alone.standard_errors.items():
            assert plan.standard_errors[f"{name}: {key}"] == pytest.approx(error)
    assert "What each species gives up" in plan._report({}).html()


def test_constraints_tours_and_rivals_hold(counts):
    study = study_of(counts, sites=4, fixed=["S05"], excluded=["S00"], max_tour=16)
    plan = study.design()
    assert "S05" in plan.sites.ids and "S00" not in plan.sites.ids
    assert plan.tour_length <= 16
    assert 0 < next(r for r in plan.rivals if r.name == "random").efficiency < np.inf


def test_the_front_trades_the_species_precision_for_a_shorter_tour(counts):
    front = study_of(counts, ["wren", "pipit"], pareto=True).design().pareto
    assert front[0].tour_length < front[-1].tour_length
    assert front[0].efficiency < front[-1].efficiency == pytest.approx(1)


def test_a_design_of_the_users_is_scored_for_each(counts):
    study = study_of(counts)
    plan = study.evaluate(study.candidates.take([4, 5, 6]))
    designs = list(itertools.combinations(range(12), 3))
    logs = log_efficiencies(plan, designs)
    own = logs[designs.index((4, 5, 6))]
    kept = [each["efficiency"] for each in plan.document()["species"].values()]
    assert kept == pytest.approx(np.exp(own), rel=1e-5)
    assert np.log(plan.optimum.efficiency) == pytest.approx(logs.mean(axis=1).max() - own.mean())


def test_the_sheet_has_a_row_for_each_species_and_reads_back(counts, tmp_path):
    study = study_of(counts, sites=6)
    study.design().write(tmp_path / "plan")
    sheet = pd.read_csv(tmp_path / "plan" / "field_sheet.csv")
    assert sheet.species.tolist() == [*TRUTH] * 12
    simulation = study.simulate(tmp_path / "plan")
    sheet["value"] = simulation.to_frame().value.astype(float)
    sheet.loc[0, "value"] = np.nan  # nobody listened for the wren
    sheet.to_csv(tmp_path / "filled.csv", index=False)
    fits = study.fit(tmp_path / "filled.csv")
    for name in TRUTH:
        own = sheet[sheet.species == name].value.dropna()
        assert sorted(fits[name].observations.values) == sorted(own)
    direct = study.fit(simulation)["pipit"]
    assert fits["pipit"].estimates == pytest.approx(direct.estimates, rel=1e-4)


def test_fits_are_those_of_each_species_alone_and_serve_as_a_prior(counts, tmp_path):
    fits = study_of(counts).fit(counts)
    fits.write(tmp_path / "fit")
    saved = json.loads((tmp_path / "fit" / "fit.json").read_text())
    later = study_of(counts, pilot=None, prior=str(tmp_path / "fit" / "fit.json")).design()
    for name, truth in TRUTH.items():
        alone = study_of(counts, name).fit(counts).estimates
        assert saved["species"][name]["estimates"] == pytest.approx(alone)
        assert list(alone.values()) == pytest.approx(truth, abs=0.25)
        assert later.document()["species"][name]["values"] == pytest.approx(alone)
    totals = pd.read_csv(tmp_path / "fit" / "abundance.csv")
    assert set(totals.species) == set(TRUTH)


def test_a_rare_or_absent_species_is_named_and_left_out(counts):
    study = study_of(counts, ["hoopoe", *TRUTH, "dodo"])
    with pytest.warns(FieldplanWarning, match="hoopoe is left out: it was found at 1 of 12"):
        plan = study.design()
    assert sorted(plan.sites.ids) == sorted(study_of(counts).design().sites.ids)
    assert plan.field_sheet().species[:5].tolist() == ["hoopoe", *TRUTH, "dodo"]
    fits = study.fit(counts)
    assert list(fits) == list(TRUTH) and list(fits.left_out) == ["hoopoe", "dodo"]
    with pytest.raises(InputError, match="no species can be fitted"):
        study_of(counts, ["hoopoe", "dodo"]).design()


def test_a_backtest_scores_the_same_sites_for_every_species(counts, tmp_path):
    study = study_of(counts, pilot=None, robust=None)
    result = study.backtest(counts, sites=5, split=3, random=9, workers=1)
    for design in ("robust", "optimal"):
        assert len({tuple(result[k].rounds[0].designs[design].sites) for k in TRUTH}) == 1
    ratios = [result[name].ratios["robust"][5] for name in TRUTH]
    assert result.document()["geometric_means"]["robust"] == pytest.approx(
        np.prod(ratios) ** (1 / 3)
    )
    alone = study_of(counts, "wren", pilot=None).backtest(counts, sites=5, split=3, random=9)
    assert result["wren"].census.estimates == pytest.approx(alone.census.estimates)
    result.write(tmp_path / "backtest")
    assert (tmp_path / "backtest" / "species-wren" / "backtest.csv").is_file()


@pytest.mark.parametrize(
    ("species", "design", "message"),
    [
        (["wren", "Wren"], {}, "twice"),
        (["wren", "robin"], {"species_weights": {"wern": 2}}, "did you mean 'wren'"),
        (["wren"], {"species_weights": {"wren": 2}}, "`species_weights` does not apply"),
        (["wren", "robin"], {"visits": 1}, "`visits` takes one species"),
    ],
)
def test_mistakes_are_named(counts, species, design, message):
    with pytest.raises(InputError, match=message):
        study_of(counts, species, **design).design()


def test_a_verb_for_one_species_says_so(counts):
    with pytest.raises(
        InputError, match='`information` takes one species; name one, as species = "wren"'
    ):
        study_of(counts).information()


def test_the_programme_for_all_is_the_cheapest_that_serves_each(counts):
    study = study_of(
        counts, sites=None, times=[7, 8, 9, 10], power={"decline": 0.6, "every": [1, 2]}
    )
    result = study.power(workers=1)
    best = result.document()["best"]
    served = [name for name in TRUTH if result[name].best]
    assert len(served) > 1
    assert result.document()["beyond_reach"] == [name for name in TRUTH if name not in served]
    needs = {
        (visits, every): [
            min(
                (
                    o.sites
                    for o in result[name].options
                    if (o.visits, o.every) == (visits, every) and o.power >= 0.8
                ),
                default=np.inf,
            )
            for name in served
        ]
        for visits, every in {(o.visits, o.every) for o in result["wren"].options}
    }
    assert best["sites"] == max(needs[best["visits"], best["every"]])
    assert best["cost"] >= max(result[name].best.cost for name in served)
    programme = {key: best[key] for key in ("sites", "visits", "every")}
    plan = study.with_settings(programme=programme).design()
    assert len(plan.sites) == best["sites"]
    assert len(plan.field_sheet()) == 3 * best["sites"] * best["visits"] * 4 / best["every"]
