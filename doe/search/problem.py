"""A design problem, checked and made ready for the search."""

from dataclasses import dataclass, replace

import numpy as np

from ...solvers.errors import InputError
from ..criteria.criterion import Criterion, as_criterion
from ..criteria.objective import Objective
from ..identifiability import require_estimable
from ..information import Information
from .constraints import Constraints
from .feasibility import feasible_rules
from .rules import Rules


@dataclass(frozen=True, eq=False)
class Problem:
    information: Information
    criterion: Criterion
    constraints: Constraints
    objective: Objective
    rules: Rules


def prepare(
    information: Information,
    sites: int | None,
    criterion: Criterion | str = "D",
    constraints: Constraints | None = None,
    seed: int = 0,
) -> Problem:
    """Check that the constraints can be met and the targets estimated, and set up the search."""
    constraints = constraints or Constraints()
    rules = feasible_rules(constraints, information.candidates, sites, information.ids)
    criterion = as_criterion(criterion)
    goals = criterion.goals(information)
    require_estimable(information, criterion, goals, rules.upper > 0)
    objective = Objective.of(criterion, goals, rules.upper > 0)
    return Problem(information, criterion, constraints, objective, rules)
