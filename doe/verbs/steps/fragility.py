"""What a plan and its rivals would lose if the model were somewhat wrong."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ....solvers.grid import Indices
from ....solvers.runtime.doubts import Cause
from ....solvers.runtime.errors import InputError, warn
from ...criteria.robust.risk import Risk
from ...outputs.fragility import Fragility
from ...results.fragility import Standing
from ...routes.balance import imbalance
from .choice import Choice
from .risk import risk_of
from .robust import CLASSICAL, RobustChoice

# Multiples of the misfit at which each design's error is given, and for which designs are sought.
_STRENGTHS = np.linspace(0, 1.5, 13)
_WHOLE = _STRENGTHS.tolist().index(1)
_TRADED = (0.125, 0.25, 0.5)
# Passes of the search for each of those. More would gain 1 or 2 %, and double a small plan's time.
_PASSES = 2
# A plan that is not robust is judged on so many draws, and on fewer if they and the candidates
# would make more pairs than this.
_MOST_DRAWS = 10
_MOST_PAIRS = 50_000
# The imbalance is measured on at most so many candidates, which gives it two digits.
_MOST_POINTS = 5000
ROBUST = "robust"


def fragility_of(
    choice: Choice,
    designs: Mapping[str, Indices],
    random: Sequence[Indices],
    best: Indices | None,
) -> Fragility | None:
    """The standing of the `designs`, of which the first is the plan's, and of `random` ones.

    `best` is the best design by the study's own aim, if one was found.
    """
    robust = isinstance(choice, RobustChoice)
    try:
        draws = np.clip(_MOST_PAIRS // len(choice.study.candidates), 1, _MOST_DRAWS)
        risk = choice.risk if robust else risk_of(choice, int(draws))
    except InputError as error:
        if choice.pilot is not None:
            raise
        warn(f"the plan cannot say what a wrong model would cost: {error}", Cause.FRAGILE)
        return None
    judge = _Judge(choice.plain if robust else choice, risk, next(iter(designs.values())))
    plan, *rivals = (judge.standing(name, design) for name, design in designs.items())
    trade_off = [] if best is None else _trade_off(choice, risk, best)
    return Fragility(
        robust=robust,
        misfit=risk.size.sd,
        variances=risk.size._asdict(),
        pilot_sites=risk.pilot_sites,
        balance=risk.balance.share if risk.balance else 0.0,
        misfits=risk.size.sd * _STRENGTHS,
        plan=plan,
        rivals=rivals,
        random=_median([judge.standing("random", design) for design in random]),
        trade_off=[judge.standing(name, design) for name, design in trade_off],
    )


class _Judge:
    """Measures designs against the `plan`, by a `plain` choice and under a `risk`."""

    def __init__(self, plain: Choice, risk: Risk, plan: Indices) -> None:
        self.plain = plain
        self.risk = risk
        self.score = plain.score(plan)
        self.error = risk.errors(plan, np.zeros(1))[0]
        region = plain.study.candidates.xy[: plain.choosable]
        self.region = np.random.default_rng(0).permutation(region)[:_MOST_POINTS]

    def standing(self, name: str, design: Indices) -> Standing:
        candidates = self.plain.study.candidates
        efficiency = float(np.exp(self.plain.score(design) - self.score))
        errors = np.full(len(_STRENGTHS), np.inf)
        if efficiency > 0:
            errors = self.risk.errors(design, _STRENGTHS) / self.error
        return Standing(
            name=name,
            sites=[candidates.ids[int(site)] for site in design],
            efficiency_if_true=efficiency,
            errors=errors,
            error=float(errors[_WHOLE]),
            imbalance=imbalance(self.region, candidates.xy[design]),
        )


def _median(standings: Sequence[Standing]) -> Standing | None:
    if not standings:
        return None
    figures = {
        name: np.median([getattr(each, name) for each in standings], axis=0)
        for name in ("efficiency_if_true", "errors", "error", "imbalance")
    }
    return replace(standings[0], sites=(), **figures)


def _trade_off(choice: Choice, risk: Risk, best: Indices) -> list[tuple[str, Indices]]:
    """Designs for ever larger misfits, each from a brief search that starts at the one before."""
    plain = choice.plain_design if isinstance(choice, RobustChoice) else None
    designs = [(CLASSICAL, best if plain is None else plain)]
    for strength in _TRADED:
        design = choice.improved(designs[-1][1], risk.objective(strength), _PASSES)
        designs.append((f"for {strength:g} of the misfit", design))
    robust = choice.improved(designs[-1][1], risk.aim, _PASSES) if plain is None else best
    return [*designs, (ROBUST, robust)]
