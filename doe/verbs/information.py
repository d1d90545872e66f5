"""The verb `information`."""

from ...solvers.runtime.errors import warn
from ..criteria.information import Information
from ..kinds.choice.sites import in_groups
from ..kinds.common.information import information_of
from ..kinds.common.removal import competes
from ..kinds.study import BaseStudy, Run
from .running import opened


def study_information(study: BaseStudy, run: Run) -> Information:
    """What each candidate would tell under each of the study's draws."""
    study = opened(study, "information")
    if competes(study):
        study = in_groups(study, [])
        warn("the traps compete, so their information does not add up; this is an approximation")
    return information_of(study.kind.prepare(study, run), run).draws
