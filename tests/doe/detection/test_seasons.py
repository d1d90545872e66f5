"""However the sheets of several years are dated and split, they tell the same."""

import numpy as np
import pandas as pd
import pytest
from fieldplan.doe import load_study
from fieldplan.solvers import InputError
from scipy import stats

DATED = {"origin": "2030-06-03", "unit": "week"}
TRAPS = pd.DataFrame({"x": [1.5, 4.5, 2.5], "y": [1.5, 2.5, 4.5]})


def moths(time=DATED, **freedom):
    return load_study(
        {
            "time": time,
            "landscape": {"extent": [0, 0, 6, 6], "cell_size": 0.5},
            "model": {"diffusion": 0.1, "reaction": "0.15 * u"},
            "introduction": {"amount": 4},
            "observation": {"family": "poisson", "mean": "0.05 * u", "windows": [[0, 6], [6, 12]]},
            "candidates": {"spacing": 1},
            "design": {"criterion": "detection", "sites": 3, "pareto": False, "refine": False},
            "freedom": {"new_arrival": 0.1, **freedom},
        }
    )


def weeks(start, end):
    return TRAPS.assign(start=start, end=end, value=0)


def summer(year):
    return TRAPS.assign(start_date=f"{year}-06-03", end_date=f"{year}-08-26", value=0)


def absent(study, *sheets):
    return study.freedom(*sheets, workers=1).after


@pytest.mark.parametrize(
    ("time", "sheets"),
    [
        (DATED, [summer(2030), summer(2031)]),
        (DATED, [summer(2031), summer(2030)]),
        (DATED, [summer(2033), summer(2034)]),
        (DATED, [pd.concat([summer(2030), summer(2031)])]),
        (DATED, [summer(2030)[:1], summer(2030)[1:], summer(2031)[:2], summer(2031)[2:]]),
        (DATED, [weeks(0, 6), weeks(6, 12), weeks(0, 12)]),
        ({"unit": "weeks"}, [weeks(0, 12), weeks(52.18, 64.18)]),
    ],
    ids=["years", "backwards", "later", "one sheet", "two crews", "two rounds", "no dates"],
)
def test_two_seasons_are_two_seasons(time, sheets):
    plain = absent(moths(), weeks(0, 12), weeks(0, 12)[::-1])
    # A leap day shifts a summer by up to three quarters of a day.
    assert absent(moths(time), *sheets) == pytest.approx(plain, abs=0.003)


def test_a_year_with_no_traps_only_lets_the_pest_in():
    result = moths().freedom(summer(2030), summer(2032), workers=1)
    assert result.sensitivity[1] == 0
    assert result.after[1] == pytest.approx(0.9 * result.after[0])


def test_traps_that_are_set_early_belong_to_their_own_year():
    early = TRAPS.assign(start_date="2031-05-01", end_date="2031-05-20", value=0)
    with pytest.warns(match="between two seasons"):
        found = absent(moths(), summer(2030), pd.concat([early, summer(2031)]))
    assert found == pytest.approx(absent(moths(), summer(2030), summer(2031)))


def test_times_that_run_on_in_an_unknown_unit_need_the_length_of_a_season():
    sheets = weeks(0, 12), weeks(40, 52)
    with pytest.raises(InputError, match="`season`"):
        absent(moths({}), *sheets)
    plain = absent(moths(), weeks(0, 12), weeks(0, 12)[::-1])
    assert absent(moths({}, season=40), *sheets) == pytest.approx(plain)


def test_a_dated_visit_counts_once():
    with pytest.raises(InputError, match="two sheets"):
        absent(moths(), summer(2030), summer(2030)[:1], summer(2031))


def test_finds_of_a_later_year_are_not_taken_for_a_year_of_growth():
    finds = summer(2031).assign(value=[300, 200, 250])
    with pytest.raises(InputError, match="season = 128"):
        moths().delimit(finds, workers=1)


def test_the_map_of_the_source_allows_for_the_ranges(patches):
    """A find is from near with a weak lure, and may be from far with a strong one."""
    ranged = '[parameters]\nq = { value = 1.5, min = 0.15, max = 15, prior = "log-uniform" }'
    finds = {1: 0, 3: 2, 6: 1, 8: 0}
    study = patches.study(ranged, ("1.5e-6 * u", "q * 1e-6 * u"))
    source = study.delimit(patches.sheet("finds.csv", finds), workers=1).parts[-1].source
    means = np.geomspace(0.1, 10, 801)[1::2, None, None] * patches.means()[list(finds)]
    weights = patches.risk * stats.poisson.pmf(np.c_[list(finds.values())], means).prod(1).sum(0)
    assert source.ravel() == pytest.approx(weights / weights.sum(), abs=1e-3)
