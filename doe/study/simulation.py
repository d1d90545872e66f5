"""The verb `simulate`."""

import numpy as np

from ...models.fitting.inference import Independent
from ..outputs.plan import Plan
from ..outputs.simulated import Simulation
from ..outputs.tables import field_sheet
from .inferring import designed, with_own_inputs
from .study import PathLike, Study


def simulate_study(study: Study, design: PathLike | Plan, *, seed: int = 0) -> Simulation:
    """The design's field sheet, filled in at random at the study's best guess."""
    visits, _ = designed(with_own_inputs(study), design)
    inference = study.inference or Independent(study.model, study.parameters)
    with study.document.at(""):
        values = inference.simulate(study.values, visits, np.random.default_rng(seed))
    planned = dict(zip(study.candidates.ids, study.candidates.shapes, strict=True))
    sites = zip(visits.sites.ids, visits.sites.shapes, strict=True)
    sheet = Plan(
        own_sites=any(planned.get(name) != shape for name, shape in sites),
        sites=visits.sites,
        visits=visits,
        parameters={},
        criterion="",
        criterion_value=np.nan,
        calendar=study.calendar,
    )
    return Simulation(visits=visits, values=values, columns=field_sheet(sheet, values), seed=seed)
