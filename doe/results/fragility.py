"""How a plan and its rivals would fare if the model were somewhat wrong, as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...solvers.grid import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Standing:
    """One design, if the model is true and if it is not.

    Parameters
    ----------
    name, sites
        What reports call the design, and its sites' ids; a replicate is repeated.
    efficiency_if_true
        By the plain criterion, against the plan.
    errors
        Its expected squared error at each of the `Fragility.misfits`, as a multiple of the plan's
        under a true model; inf if it cannot estimate what is asked for.
    error
        The same at the misfit that is assumed.
    imbalance
        How unevenly its sites cover the candidates; 0 is perfectly even.
    """

    name: str
    sites: Sequence[str]
    efficiency_if_true: float
    errors: Floats
    error: float
    imbalance: float


@dataclass(frozen=True, eq=False, kw_only=True)
class FragilityData:
    """What a wrong model would cost.

    Parameters
    ----------
    robust
        Whether the study asks for robust designs.
    misfit, variances
        The standard deviation of the model's error on the link scale, and the variance of each of
        its parts, with the factor on the noise.
    pilot_sites
        How many sites of a pilot those were estimated from; 0 if they are assumed.
    balance
        The weight of balance in a robust design's criterion; 0 unless the misfit is very large.
    misfits
        The standard deviations at which each design's `errors` are given, from 0 up.
    plan, rivals
        The plan's own standing, and those of the designs that it is compared with.
    random
        The median of each figure over many random designs; None if the rules allow none.
    trade_off
        Designs from the best under a true model to the best under the whole misfit.
    """

    robust: bool
    misfit: float
    variances: Mapping[str, float]
    pilot_sites: int
    balance: float = 0.0
    misfits: Floats
    plan: Standing
    rivals: Sequence[Standing]
    random: Standing | None
    trade_off: Sequence[Standing]
