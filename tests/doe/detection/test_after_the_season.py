"""Freedom after empty traps and the extent after finds, against Bayes's rule done by hand."""

import json

import numpy as np
import pytest
from fieldplan.solvers import InputError
from scipy import stats
from scipy.linalg import expm

EXACT = 1e-5
FINDS = {1: 0, 3: 2, 4: 0, 6: 1, 8: 0, 10: 0}
INFESTED = ("amount = 3e7", "amount = 3e7\ninfested = 4000")


def test_empty_seasons_are_chained_with_the_risk_of_a_new_arrival(patches, tmp_path):
    study = patches.study("[freedom]\npresent = 0.4\nnew_arrival = 0.1")
    seasons = [0, 1, 2, 3], [3, 7, 9]
    sheets = [patches.sheet(f"{k}.csv", dict.fromkeys(s, 0)) for k, s in enumerate(seasons)]
    result = study.freedom(*sheets)
    first, second = (np.exp(-patches.means()[traps].sum(axis=0)) for traps in seasons)
    hidden = patches.risk * (0.4 * first + 0.6 * 0.1) * second
    absent = [0.6 / (0.6 + 0.4 * patches.risk @ first), 0.54 / (0.54 + hidden.sum())]
    assert result.after == pytest.approx(absent, EXACT)
    assert result.sensitivity == pytest.approx(1 - np.array([first, second]) @ patches.risk, EXACT)
    assert result.hidden.ravel() == pytest.approx(hidden / (0.54 + hidden.sum()), EXACT)
    result.write(tmp_path / "freedom")
    saved = json.loads((tmp_path / "freedom" / "freedom.json").read_text("utf-8"))
    assert saved["chance_absent"] == pytest.approx(absent[1], EXACT)
    assert result.to_frame()["absent_after"].tolist() == pytest.approx(absent, EXACT)


def test_each_verb_points_to_the_other(patches):
    with pytest.raises(InputError, match="delimit"):
        patches.study().freedom(patches.sheet("finds.csv", FINDS))
    with pytest.raises(InputError, match="freedom"):
        patches.study().delimit(patches.sheet("empty.csv", {0: 0, 1: 0}))


def posterior(patches):
    counts = np.array(list(FINDS.values()))[:, None]
    weights = patches.risk * stats.poisson.pmf(counts, patches.means()[list(FINDS)]).prod(axis=0)
    return weights / weights.sum()


def test_finds_give_the_maps_of_the_source_and_the_extent(patches, tmp_path):
    plan = patches.study("", INFESTED).delimit(patches.sheet("finds.csv", FINDS))
    extent = plan.parts[-1]
    assert extent.source.ravel() == pytest.approx(posterior(patches), abs=1e-6)
    assert set(plan.visits.start) == {5} and set(plan.visits.end) == {8}
    infested = 0.3 * expm(8 * patches.matrix()) >= 0.004
    # An even sample of 300 arrivals errs by under 1/300 for each of a dozen likely sources.
    assert extent.infested.ravel() == pytest.approx(infested @ posterior(patches), abs=0.04)
    plan.write(tmp_path / "next")
    assert {"source.tif", "extent.tif"} <= {path.name for path in (tmp_path / "next").iterdir()}


def test_the_next_traps_leave_less_doubt_about_the_extent_than_most_others(patches):
    edits = INFESTED, ("1.5e-6 * u", "15e-6 * u")
    finds = {1: 0, 6: 1}
    plan = patches.study("", *edits).delimit(patches.sheet("finds.csv", finds))
    seen = stats.poisson.pmf([[0], [1]], 10 * patches.means()[list(finds)]).prod(axis=0)
    weights = patches.risk * seen / (patches.risk @ seen)
    infested = 0.3 * expm(8 * patches.matrix()) >= 0.004
    catch = -np.expm1(-10 * (patches.means(8) - patches.means(5)))

    def doubt(traps):
        """The variance that is left in the map, on average over what the traps may show."""
        left = 0.0
        for outcome in np.ndindex(2, 2, 2):
            joint = weights * np.where(np.c_[list(outcome)], catch[traps], 1 - catch[traps]).prod(0)
            chance = infested @ joint / joint.sum()
            left += joint.sum() * (chance * (1 - chance)).sum()
        return left

    rng = np.random.default_rng(0)
    others = [doubt(rng.choice(len(patches.ids), 3, replace=False)) for _ in range(200)]
    assert doubt(patches.chosen(plan)) <= np.quantile(others, 0.05)


def test_sampled_arrivals_find_the_source_that_all_arrivals_give(patches):
    samples = 200
    fine = "[landscape.layers]", "[landscape]\ncell_size = 2.5\n\n[landscape.layers]"
    # Crowding too slight to matter rules out the adjoint, so the 976 cells must be sampled.
    crowded = '- 0.1) * u"', '- 0.1) * u - 1e-15 * u * u"'
    few = "amount = 3e7", f"amount = 3e7\nsamples = {samples}"
    finds = patches.sheet("finds.csv", FINDS)
    exact = patches.study("", INFESTED, fine).delimit(finds).parts[-1].source
    sampled = patches.study("", INFESTED, fine, crowded, few).delimit(finds).parts[-1].source
    assert np.count_nonzero(sampled) <= samples < np.count_nonzero(exact)
    assert sampled.sum() == pytest.approx(1)
    for place in np.indices(exact.shape):
        centre = np.sum(exact * place)
        for moment in place, (place - centre) ** 2:
            expected = np.sum(exact * moment)
            spread = np.sqrt(np.sum(exact * (moment - expected) ** 2))
            # Three standard errors, if the weighted sample is worth half its size.
            error = 3 * spread / np.sqrt(samples / 2)
            assert np.sum(sampled * moment) == pytest.approx(expected, abs=error)


def test_finds_that_no_arrival_explains_are_refused(patches):
    still = '"20 + 60 * host"', "0"
    with pytest.raises(InputError, match="no single arrival"):
        patches.study("", INFESTED, still).delimit(patches.sheet("finds.csv", FINDS))
