"""Fits with random effects, against closed forms, quadrature and R."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from fieldplan.models import (
    Bernoulli,
    Binomial,
    FieldSettings,
    Gaussian,
    Mixed,
    NegativeBinomial,
    Parameter,
    Poisson,
    RandomEffects,
    ZeroInflated,
    write_table,
)
from fieldplan.models.fitting.marginal import Marginal
from fieldplan.models.observation.random_effects import Sharing
from fieldplan.solvers import InputError
from fieldplan.solvers.latent.grouped import Grouped, GroupedPosterior, Membership
from fieldplan.solvers.runtime.errors import Cause, has_cause
from scipy import special, stats
from scipy.spatial.distance import cdist

TRUTH = {"a": 0.5, "b": 0.3, "c": 0.6, "s": 0.8, "w": 0.4, "k": 2.0}
TRUTH |= {"f": 0.6, "r": 40.0, "m": 1.5, "alpha": 1.7, "z": 0.2}
SITE = RandomEffects(site="s")
BOTH = RandomEffects(site="s", time="w")
FIELD = FieldSettings(sd="f", range="r", alpha=1.5)
EVERY = RandomEffects(site="s", time="w", field=replace(FIELD, memory="m", alpha="alpha"))


def mixed(model, effects, **options):
    used = [
        *"abc",
        model.family.dispersion,
        getattr(model.family, "share", None),
        *effects.settings.values(),
    ]
    parameters = {
        name: Parameter(value, -np.inf if name in "abc" else 0)
        for name, value in TRUTH.items()
        if name in used
    }
    return Mixed(model, parameters, effects, starts=1, **options)


def simulated(inference, visits, seed=0, **changes):
    return inference.simulate(TRUTH | changes, visits, np.random.default_rng(seed))


def test_the_posterior_of_groups_is_that_of_dense_algebra():
    generator = np.random.default_rng(0)
    others = np.array([np.arange(30) % 3, 3 + np.arange(30) % 4])
    members = Membership(np.arange(30) // 5, others, 7)
    root = generator.normal(size=(7, 4))
    prior = Grouped(members, generator.random(6), root @ root.T)
    weights = generator.random(30) * (np.arange(30) > 2)
    matrix = prior.times(np.eye(30))
    expected = np.linalg.solve(np.eye(30) + matrix * weights, matrix)
    posterior = GroupedPosterior(prior, weights)
    assert posterior.times(np.eye(30)) == pytest.approx(expected)
    assert posterior.variances == pytest.approx(expected.diagonal())
    assert posterior.log_determinant == pytest.approx(
        np.linalg.slogdet(np.eye(30) + matrix * weights)[1]
    )


@pytest.mark.parametrize("effects", [SITE, RandomEffects(time="w"), EVERY], ids=lambda e: e.words)
@pytest.mark.parametrize(
    "family",
    [Poisson(), NegativeBinomial("k"), Binomial(3), Gaussian("k"), ZeroInflated(Poisson(), "z")],
)
def test_the_gradient_matches_finite_differences(panel, family, effects):
    model, visits = panel(family, sites=8, dates=4)
    inference = mixed(model, effects)
    names = list(inference.parameters)
    marginal = Marginal(Sharing(effects, TRUTH, visits), simulated(inference, visits))

    def at(**changes):
        linked = inference.linked(TRUTH | changes, visits)
        return marginal.at(linked, linked.linearised(model.predict(linked.values, visits, names)))

    step = 1e-3
    ends = [[at(**{n: TRUTH[n] + d}).log_likelihood for d in (-step, step)] for n in names]
    assert at().gradient == pytest.approx(np.diff(ends)[:, 0] / (2 * step), rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("family", [Poisson(), NegativeBinomial("k"), Bernoulli()])
def test_site_effects_agree_with_plain_quadrature(panel, family):
    model, visits = panel(family, sites=60, dates=4)
    inference = mixed(model, SITE)
    observed = simulated(inference, visits, s=1.5, a=-0.5)
    fit = inference.fit(visits, observed)
    grid = np.linspace(-8, 8, 1601)[:, None]
    inverse = special.expit if isinstance(family, Bernoulli) else np.exp

    def height(values):
        linear = model.columns(visits) @ [values[name] for name in "abc"] + values["s"] * grid
        logs = family.distribution(inverse(linear).clip(1e-300), values).logpmf(observed)
        sites = logs.reshape(len(grid), 60, 4).sum(axis=2) + stats.norm.logpdf(grid)
        return (special.logsumexp(sites, axis=0) + np.log(0.01)).sum()

    assert fit.converged
    assert fit.log_likelihood == pytest.approx(height(fit.values), abs=2e-3)
    for name, error in fit.standard_errors.items():
        below, above = (
            height(fit.values | {name: fit.values[name] + d * error}) for d in (-0.01, 0.01)
        )
        assert abs(above - below) / 0.02 < 0.01


def test_a_gaussian_fit_has_the_exact_likelihood(panel):
    model, visits = panel(Gaussian("k"), sites=30, dates=5)
    inference = mixed(model, replace(EVERY, field=replace(FIELD, memory="m")))
    observed = simulated(inference, visits, k=0.3)
    fit = inference.fit(visits, observed)
    v = fit.values
    xy = visits.sites.xy[visits.site]
    gaps = abs(visits.start - visits.start[:, None])
    matrix = v["f"] ** 2 * 10 ** (-cdist(xy, xy) / v["r"]) * np.exp(-gaps / v["m"])
    matrix += v["s"] ** 2 * (visits.site == visits.site[:, None]) + v["w"] ** 2 * (gaps == 0)
    law = stats.multivariate_normal(
        model.predict(v, visits).mean, matrix + v["k"] ** 2 * np.eye(150)
    )
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(law.logpdf(observed), abs=1e-5)


def test_a_balanced_gaussian_survey_gets_students_interval(panel):
    model, visits = panel(Gaussian("k"), sites=8, dates=5)
    inference = mixed(model, SITE)
    observed = simulated(inference, visits, k=0.3)
    line = stats.linregress(visits.sites.attributes["height"], observed.reshape(8, 5).mean(axis=1))
    expected = line.slope + line.stderr * stats.t.ppf([0.025, 0.975], 6)
    assert inference.fit(visits, observed).intervals["c"] == pytest.approx(expected, abs=5e-3)


R_SCRIPT = """
d <- read.csv("{path}"); d$id <- factor(d$id); d$date <- factor(d$t)
d$place <- glmmTMB::numFactor(d$x, d$north); d$all <- 1
m <- {call}
b <- if (inherits(m, "glmmTMB")) summary(m)$coefficients$cond else summary(m)$coefficients
spreads <- if (inherits(m, "glmmTMB")) glmmTMB::VarCorr(m)$cond else lme4::VarCorr(m)
cat(b[, 1], b[, 2], logLik(m), sapply(spreads, function(v) sqrt(v[1])))
"""
LINE = "y ~ t + height + (1 | id)"


@pytest.mark.parametrize(
    ("family", "effects", "call"),
    [
        (Bernoulli(), SITE, f"lme4::glmer({LINE}, d, binomial, nAGQ = 25)"),
        (Gaussian("k"), BOTH, f"lme4::lmer({LINE} + (1 | date), d, REML = FALSE)"),
        (
            NegativeBinomial("k"),
            BOTH,
            f"glmmTMB::glmmTMB({LINE} + (1 | date), d, glmmTMB::nbinom2)",
        ),
        (
            Poisson(),
            RandomEffects(field=FIELD),
            "glmmTMB::glmmTMB(y ~ t + height + exp(place + 0 | all), d, poisson)",
        ),
    ],
    ids=["glmer", "lmer", "crossed", "field"],
)
def test_fits_agree_with_r(panel, tmp_path, family, effects, call):
    probe = ["Rscript", "-e", "stopifnot(nzchar(system.file(package = 'glmmTMB')))"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs R with lme4 and glmmTMB")
    model, visits = panel(family, sites=50, dates=8)
    inference = mixed(model, effects)
    observed = simulated(inference, visits)
    x, north = visits.sites.xy[visits.site].T
    columns = {"id": visits.site, "t": visits.start, "height": model.columns(visits)[:, 2]}
    write_table(tmp_path / "d.csv", columns | {"y": observed, "x": x, "north": north})
    script = R_SCRIPT.format(path=(tmp_path / "d.csv").as_posix(), call=call)
    (tmp_path / "fit.R").write_text(script, "utf-8")
    output = subprocess.run(["Rscript", tmp_path / "fit.R"], capture_output=True, check=True)
    estimates, errors, (height,), spreads = np.split(
        np.array(output.stdout.split(), float), [3, 6, 7]
    )
    fit = inference.fit(visits, observed)
    # Our field keeps the mean of a count, where theirs keeps its median.
    shift = fit.estimates.get("f", 0) ** 2 / 2
    assert [fit.estimates[n] for n in "abc"] == pytest.approx(
        estimates + np.array([shift, 0, 0]), abs=2e-3
    )
    assert [fit.model_standard_errors[n] for n in "bc"] == pytest.approx(errors[1:], rel=0.01)
    assert [fit.estimates[n] for n in "swf" if n in fit.estimates] == pytest.approx(
        spreads, abs=2e-3
    )
    assert fit.log_likelihood == pytest.approx(height, abs=2e-3)


def test_an_effect_that_is_not_there_ends_at_zero(panel):
    model, visits = panel(Poisson())
    fit = mixed(model, SITE).fit(visits, model.predict(TRUTH | {"a": 3}, visits).mean.round())
    assert (fit.converged, fit.estimates["s"], fit.on_bound) == (True, 0, ("s",))
    assert np.isfinite(fit.covariance).all()
    assert fit.intervals["s"][0] == 0


def test_what_the_data_cannot_separate_is_said(panel):
    model, visits = panel(Gaussian("k"), dates=1)
    inference = mixed(model, SITE)
    assert {"s", "k"} <= set(inference.fit(visits, simulated(inference, visits)).not_identifiable)
    model, visits = panel(Poisson(), dates=2)
    inference = mixed(model, RandomEffects(time="w"))
    fit = inference.fit(visits, simulated(inference, visits))
    assert has_cause(fit.warnings, Cause.WEAK_SURVEY) or "w" in fit.not_identifiable
    assert fit.intervals["b"] == (-np.inf, np.inf)


def test_residuals_of_a_true_model_are_standard_normal(panel):
    model, visits = panel(Poisson(), sites=400, dates=2)
    inference = mixed(model, SITE)
    fit = inference.fit(visits, simulated(inference, visits))
    assert not fit.warnings
    assert stats.kstest(fit.residuals, "norm").pvalue > 0.001


def test_sites_with_trends_of_their_own_widen_the_interval(panel):
    model, visits = panel(Poisson(), sites=100)
    generator = np.random.default_rng(0)
    levels, trends = generator.normal(0, 0.5, (2, 100))[:, visits.site]
    mean = model.predict(TRUTH | {"a": 2}, visits).mean * np.exp(levels + trends * visits.start)
    fit = mixed(model, SITE).fit(visits, generator.poisson(mean))
    assert np.ptp(fit.intervals["b"]) > 1.5 * np.ptp(fit.uncorrected_intervals["b"])


def test_too_many_values_of_a_rough_field_are_refused(panel):
    model, visits = panel(Poisson(), sites=300, dates=15)
    with pytest.raises(InputError, match="leave out `covariance` and `alpha`"):
        mixed(model, EVERY).fit(visits, np.ones(4500))


@pytest.mark.parametrize("count", [60, pytest.param(1000, marks=pytest.mark.full_size)])
def test_intervals_cover_and_estimates_spread_as_promised(panel, count):
    model, visits = panel(Poisson(), sites=30, dates=10)
    inference = mixed(model, BOTH)
    fits = [
        inference.fit(visits, simulated(inference, visits, k), thorough=False) for k in range(count)
    ]
    assert all(fit.converged for fit in fits)
    promised = np.sqrt(inference.covariance(TRUTH, visits).diagonal())
    for name, error in zip(inference.parameters, promised, strict=True):
        covered = np.mean(
            [f.intervals[name][0] <= TRUTH[name] <= f.intervals[name][1] for f in fits]
        )
        assert covered == pytest.approx(0.95, abs=3.3 * np.sqrt(0.95 * 0.05 / count))
        spread = np.std([fit.estimates[name] for fit in fits])
        assert spread == pytest.approx(error, rel=0.05 + 3.3 / np.sqrt(2 * count))
