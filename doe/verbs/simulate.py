"""The verb `simulate`."""

from ...models.io.files import PathLike
from ..kinds.common.designs import designed
from ..kinds.study import BaseStudy
from ..results.plan import Plan
from ..results.simulation import Simulation
from .running import opened
from .sample import with_chances


def simulate_study(study: BaseStudy, design: PathLike | Plan, seed: int) -> Simulation:
    """The design's field sheet, filled in at random at the study's best guess."""
    study = opened(study, "simulate")
    visits, _ = designed(study, design)
    with study.document.at(""):
        return with_chances(study.kind.simulate(study, visits, seed), design)
