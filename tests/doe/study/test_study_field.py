"""Every verb on a study with a `[random_field]`."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from fieldplan.models import Correlated, RandomField
from fieldplan.solvers.runtime.errors import FieldplanWarning, InputError
from scipy import stats
from scipy.spatial.distance import cdist

FIELD = "\n[random_field]\nsd = 0.3\nrange = 100\nalpha = 1.5\nmemory = 10\n"
QUICK = "pareto = false\nstarts = 2\n"
GAUSSIAN = ('family = "poisson"', 'family = "gaussian"\nsd = 0.2')


def by_hand(study, visits, values=None):
    """The means, the Jacobian and the field's covariance, which is exponential here."""
    mean, jacobian = study.model.predict(values or study.values, visits, study.estimate)
    xy, t = visits.sites.xy[visits.site], visits.start
    return mean, jacobian, 0.09 * 10 ** (-cdist(xy, xy) / 100) * np.exp(-abs(t - t[:, None]) / 10)


def counts_information(study):
    mean, jacobian, field = by_hand(study, study.visits)
    matrix = np.outer(mean, mean) * np.expm1(field)

    def total(design):
        rows = np.concatenate([np.flatnonzero(study.visits.site == site) for site in design])
        own = matrix[np.ix_(rows, rows)] + np.diag(mean[rows])
        return jacobian[rows].T @ np.linalg.solve(own, jacobian[rows])

    return total


def test_the_design_is_the_best_by_generalised_least_squares(meadow, tmp_path):
    study = meadow("starts = 2\nrefine = true\n" + FIELD)
    total, plan = counts_information(study), study.design()
    values = {d: np.linalg.slogdet(total(d))[1] for d in itertools.combinations(range(12), 4)}
    best = max(values, key=values.get)
    assert sorted(study.candidates.index(plan.sites.ids)) == list(best)
    assert plan.criterion_value == pytest.approx(values[best], abs=1e-3)
    assert plan.covariance == pytest.approx(np.linalg.inv(total(best)), rel=2e-3)
    assert study.inference.covariance(study.values, plan.visits) == pytest.approx(
        plan.covariance, rel=2e-3
    )
    assert plan.criterion_value < meadow(QUICK).design().criterion_value - 1
    plan.write(tmp_path / "plan")
    result = json.loads((tmp_path / "plan" / "result.json").read_text("utf-8"))
    assert 0.5 < result["efficiency_bound"] < 1
    assert len(result["pareto"]) > 2
    assert result["random_field"]["range"] == 100
    assert "share a random field" in (tmp_path / "plan" / "report.html").read_text("utf-8")

    own = study.with_settings(pareto=False, refine=False).evaluate(
        study.candidates.take([0, 3, 6, 9])
    )
    assert own.criterion_value == pytest.approx(values[0, 3, 6, 9], abs=1e-3)
    assert own.efficiency_bound < np.exp((values[0, 3, 6, 9] - values[best]) / 3)


def test_draws_limits_and_other_criteria(meadow):
    plan = meadow(f'{QUICK}draws = 2\ncriterion = "I"\nmax_tour = 290\n{FIELD}').design()
    assert plan.tours[0].length <= 290
    assert 0 < plan.efficiency_bound < 1


def test_earlier_surveys_share_the_field_and_earlier_fits_do_not(meadow, tmp_path):
    rows = "".join(f"S{site},{time},3\n" for site in (0, 4) for time in (2, 5, 9))
    (tmp_path / "old.csv").write_text("id,time,value\n" + rows, "utf-8")
    study = meadow('earlier = "old.csv"\n' + FIELD)
    expected = counts_information(study)([0, 4, 4, 7])
    assert study.information().total([4, 7])[0] == pytest.approx(expected, rel=2e-3)
    study = replace(meadow(FIELD), known=np.eye(3))
    with pytest.warns(FieldplanWarning, match="independent of this survey's random field"):
        assert study.information().total([])[0] == pytest.approx(np.eye(3))


def test_a_gaussian_fit_is_maximum_likelihood(meadow, tmp_path):
    study = meadow(QUICK + FIELD + '[fit]\nbounds = "signs"\nstarts = 1\n', GAUSSIAN)
    data = study.simulate(study.with_settings(sites=8).design(), seed=1)
    result = study.fit(data)
    fit = result.fit
    mean, jacobian, field = by_hand(study, data.visits, fit.values)
    matrix = field + 0.04 * np.eye(len(mean))
    law = stats.multivariate_normal(mean, matrix)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(law.logpdf(data.values), abs=0.01)
    step = fit.covariance @ jacobian.T @ np.linalg.solve(matrix, data.values - mean)
    assert (abs(step) < 0.02 * np.sqrt(fit.covariance.diagonal())).all()
    result.write(tmp_path / "fit")
    assert "random field" in (tmp_path / "fit" / "report.html").read_text("utf-8")


def test_a_fit_of_counts_solves_its_equations_and_doubts_a_field_that_is_too_weak(meadow):
    study = meadow(FIELD, ("0.5 * u", "50 * u"))
    inference, visits = replace(study.inference, bounds="signs", starts=1), study.visits
    data = inference.simulate(study.values, visits, np.random.default_rng(0))
    fit = inference.fit(visits, data)
    mean, jacobian, field = by_hand(study, visits, fit.values)
    matrix = np.outer(mean, mean) * np.expm1(field) + np.diag(mean)
    step = fit.covariance @ jacobian.T @ np.linalg.solve(matrix, data - mean)
    assert (abs(step) < 0.02 * np.sqrt(fit.covariance.diagonal())).all()
    assert (fit.converged, fit.log_likelihood, fit.warnings) == (True, None, ())
    weak = Correlated(study.model, study.parameters, RandomField(sd=0.02, range=100), starts=1)
    assert any("overdispersion" in text for text in weak.fit(visits, data).warnings)


def test_residuals_of_a_true_model_are_standard_normal(meadow, luck):
    study = meadow("[random_field]\nsd = 0.5\nrange = 5\nmemory = 0.1\n")
    inference, visits = replace(study.inference, bounds="signs", starts=1), study.visits
    data = [inference.simulate(study.values, visits, np.random.default_rng(k)) for k in range(12)]
    fits = [replace(inference, seed=100 + k).fit(visits, one) for k, one in enumerate(data)]
    spread = np.std([fit.residuals for fit in fits])
    assert spread == pytest.approx(np.sqrt(33 / 36), rel=luck.spread(12 * 33))
    ratios = [fit.overdispersion for fit in fits]
    assert np.mean(ratios) == pytest.approx(1, abs=luck.mean(np.std(ratios, ddof=1), 12))


def test_check_keeps_the_promise(meadow, luck):
    study = meadow(QUICK + FIELD + "[check]\nrivals = []\n", GAUSSIAN)
    found = study.check(study.design(), replicates=100, workers=1).design
    assert found.failed == 0
    assert min(found.coverage.values()) >= luck.least_coverage(100)
    assert found.spread == pytest.approx(found.promise.standard_errors, rel=luck.spread(100))


@pytest.mark.parametrize(
    ("more", "edits", "message"),
    [
        ("[random_field]\nsd = 0.3\n", [], "field_range, which only data"),
        ("[random_field]\nlasting = true\n", [], "for a field that changes"),
        ('[random_field]\nchanges = "yearly"\nmemory = 2\n', [], "autoregressive"),
        ("[random_field]\nsd = 0\nrange = 9\n", [], "random_field.sd: found 0"),
        ("[random_field]\nsd = 30\nrange = 9\n", [], "has no unit"),
        ("[random_field]\nsd = 1\nrange = 9\nalpha = 1\n", [], "grows without limit"),
        (FIELD + 'covariance = "matren"\n', [], "did you mean 'matern'"),
        ("visits = 2\n" + FIELD, [], "visit times cannot be chosen"),
    ],
)
def test_what_cannot_be_honoured_is_refused(meadow, more, edits, message):
    with pytest.raises(InputError, match=message):
        meadow(more, *edits).design()


def test_identify_and_nested_models_are_refused(meadow, tmp_path):
    with pytest.raises(InputError, match="`identify` cannot allow for this field"):
        meadow(FIELD).identify(tmp_path / "any.csv")
    study = meadow(FIELD + "[fit.nested.still]\nD = 0\n")
    (tmp_path / "one.csv").write_text("x,y,time,value\n50,50,5,3\n", "utf-8")
    with pytest.raises(InputError, match="cannot restrict"):
        study.fit(tmp_path / "one.csv")
