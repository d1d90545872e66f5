from dataclasses import dataclass, replace

import numpy as np
import pytest
from fieldplan.models import Grid, Landscape, Observation, ReactionDiffusion, SurveyModel, traps
from fieldplan.models.model import Prediction, Visits
from fieldplan.models.observation.links import link_of


@pytest.fixture
def regression():
    """A model whose mean is a formula of the covariates p and q, its visits, and [1, p, q]."""

    def make(family, mean, side=9):
        grid, generator = Grid(side, side), np.random.default_rng(1234)
        layers = {name: generator.normal(size=grid.shape) for name in "pq"}
        population = ReactionDiffusion(Landscape(grid, layers), initial=1)
        model = SurveyModel(population, Observation(family, mean, times=[0]))
        xy = np.stack(grid.centres(), axis=-1).reshape(-1, 2)
        columns = [np.ones(grid.size), layers["p"].ravel(), layers["q"].ravel()]
        return model, model.visits(traps(xy)), np.column_stack(columns)

    return make


@dataclass(frozen=True)
class Panel:
    """A quick generalised linear model, a + b·t + c·height, of sites that are surveyed again."""

    family: object
    probit: bool = False

    def columns(self, visits):
        height = visits.sites.attributes["height"][visits.site]
        return np.column_stack([np.ones(len(visits)), visits.start, height])

    def predict(self, values, visits, estimate=()):
        link = link_of(self.family, self.probit)
        columns = self.columns(visits)
        linear = columns @ [values[name] for name in "abc"]
        chosen = np.array([[name == each for each in estimate] for name in "abc"], float)
        return Prediction(link.inverse(linear), link.slope(linear)[:, None] * (columns @ chosen))

    def families(self, visits):
        return [(self.family, np.arange(len(visits)))]


@pytest.fixture
def panel():
    """A `Panel` with its visits: every site, on a square of side 100, at times from −1 to 1."""

    def make(family, sites=40, dates=6, **options):
        generator = np.random.default_rng(5)
        attributes = {name: generator.normal(size=sites) for name in ("height", "wet")}
        places = replace(traps(generator.uniform(0, 100, (sites, 2))), attributes=attributes)
        times = np.tile(np.linspace(-1, 1, dates), sites)
        return Panel(family, **options), Visits(
            places, np.arange(sites).repeat(dates), times, times
        )

    return make
