import numpy as np
import pytest
from fieldplan.models import Grid, Landscape, Observation, ReactionDiffusion, SurveyModel, traps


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
