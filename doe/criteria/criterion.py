"""The criteria, and their values by plain linear algebra. The search has a faster route."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Floats
from ...solvers.rank import Spectrum
from ...solvers.runtime.errors import Cause, InputError, did_you_mean, listed, warn
from .information import Information, finite, well_conditioned
from .objective import Objective

Summary = Literal["determinant", "trace", "eigenvalue", "largest"]

# For each criterion: how it sums up a covariance, the options it needs, and those it may take.
_CRITERIA: dict[str, tuple[Summary, tuple[str, ...], tuple[str, ...]]] = {
    "D": ("determinant", (), ()),
    "Ds": ("determinant", ("parameters",), ()),
    "A": ("trace", (), ("parameters", "scales")),
    "c": ("trace", ("gradient",), ()),
    "E": ("eigenvalue", (), ("parameters", "scales")),
    "I": ("trace", ("predictions",), ()),
    "G": ("largest", ("predictions",), ()),
    "DT": ("determinant", ("discrepancy", "rival_jacobian"), ("weights",)),
}
_OPTIONS = sorted({option for _, needs, takes in _CRITERIA.values() for option in needs + takes})


class Goal(NamedTuple):
    """A summary of the covariance Kᵀ M⁻¹ K of some `targets` K, shape (draws, p, s)."""

    information: Information
    targets: Floats
    summary: Summary
    share: float = 1.0

    def losses(self, totals: Floats) -> Floats:
        """The logarithm of the summary, as a variance, in each draw; inf if not estimable."""
        spectrum = Spectrum.of(totals)
        good = spectrum.estimable(self.targets).all(axis=1)
        roots = spectrum.root.swapaxes(1, 2) @ self.targets
        with np.errstate(divide="ignore", over="ignore"):
            if self.summary == "determinant":
                pivots = np.einsum("dii->di", np.linalg.qr(roots, mode="r"))
                losses = 2 * np.log(np.abs(pivots)).mean(axis=1)
            elif self.summary == "eigenvalue":
                losses = 2 * np.log(np.linalg.svd(roots, compute_uv=False)[:, 0])
            else:
                variances = (roots**2).sum(axis=1)
                losses = np.log(variances.sum(1) if self.summary == "trace" else variances.max(1))
        return np.where(good, losses, np.inf)


@dataclass(frozen=True, eq=False)
class Criterion:
    """What a design should be good at. "D", "A" and "E" can also be given as plain text.

    Parameters
    ----------
    name
        "D", "Ds", "A", "c", "E", "I", "G" or "DT".
    parameters
        The parameters of interest (Ds; optional for A and E). The rest are nuisance parameters.
    scales
        A and E divide each parameter by its scale, shape (p,) or (draws, p). Give the parameters'
        values to compare relative errors.
    gradient
        For c, the derivatives of the quantity of interest, shape (p,) or (draws, p).
    predictions
        For I and G, the Jacobian of the predictions, shape (points, p) or (draws, points, p).
    discrepancy, rival_jacobian, weights
        For DT: the model's means less the rival's, the Jacobian of the rival's means (shaped as
        for `Information.from_jacobians`), and 1/variance of each observation.
    balance
        For DT, the share given to estimation; 0 only tells the models apart, 1 is D.
    maximin
        Maximise the efficiency in the worst draw, rather than the average over draws.
    local_optima
        For maximin, the log precision of the best design in each draw. `optimize` fills it in.

    Raises
    ------
    InputError
        If an option that the criterion needs is missing, or one that it has no use for is given.
    """

    name: str = "D"
    _: KW_ONLY
    parameters: Sequence[str] | None = None
    scales: ArrayLike | None = field(default=None, repr=False)
    gradient: ArrayLike | None = field(default=None, repr=False)
    predictions: ArrayLike | None = field(default=None, repr=False)
    discrepancy: ArrayLike | None = field(default=None, repr=False)
    rival_jacobian: ArrayLike | None = field(default=None, repr=False)
    weights: ArrayLike | None = field(default=None, repr=False)
    balance: float = field(default=0.5, repr=False)
    maximin: bool = False
    local_optima: Floats | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.name not in _CRITERIA:
            hint = did_you_mean(str(self.name), _CRITERIA)
            raise InputError(f"no criterion is called {self.name!r}{hint}")
        _, needs, takes = _CRITERIA[self.name]
        given = [option for option in _OPTIONS if getattr(self, option) is not None]
        if missing := [option for option in needs if option not in given]:
            call = ", ".join(f"{option}=…" for option in needs)
            raise InputError(
                f"criterion {self.name} needs {listed(missing)}: Criterion({self.name!r}, {call})"
            )
        if unused := [option for option in given if option not in needs + takes]:
            raise InputError(f"criterion {self.name} has no use for {listed(unused)}")
        if not 0 <= self.balance <= 1:
            raise InputError(f"balance must be from 0 to 1; found {self.balance}")
        if self.name != "DT" and self.balance != type(self).balance:
            warn(f"criterion {self.name} has no use for balance", Cause.IGNORED_INPUT)
        if self.local_optima is not None and not self.maximin:
            object.__setattr__(self, "local_optima", None)
            warn("local_optima serve maximin only, and are left out", Cause.IGNORED_INPUT)
        if self.parameters is not None:
            names = [self.parameters] if isinstance(self.parameters, str) else self.parameters
            object.__setattr__(self, "parameters", tuple(dict.fromkeys(names)))
            if not self.parameters:
                raise InputError(f"criterion {self.name} needs at least one parameter of interest")

    @property
    def pooling(self) -> float:
        """The power of the mean of the draws' variances: 0 geometric, 1 plain, inf the worst."""
        return np.inf if self.maximin else float(_CRITERIA[self.name][0] != "determinant")

    def goals(self, information: Information) -> list[Goal]:
        """Return the criterion on this `information` as one goal, or two for DT."""
        centred, basis = well_conditioned(information)
        targets = basis.swapaxes(1, 2) @ self._targets(information)
        own = Goal(centred, targets, _CRITERIA[self.name][0])
        if self.local_optima is not None and np.size(self.local_optima) != information.draws:
            raise InputError(
                f"local_optima needs a number for each of the {information.draws} draws; "
                f"found {np.size(self.local_optima)}"
            )
        if self.name != "DT":
            return [own]
        # The lack of fit left once the rival is refitted, min Σ w (δ − Fθ)², is the information
        # on δ's coefficient in the model [F, δ]. So T is a Ds-criterion (Atkinson and Cox 1974).
        rival, basis = well_conditioned(self._rival(information))
        last = basis[:, -1, :, None]
        both = own._replace(share=self.balance), Goal(rival, last, "determinant", 1 - self.balance)
        return [goal for goal in both if goal.share > 0]

    def value(self, score: float, information: Information) -> float:
        """Return the value as users know it, for a `score` on this `information`."""
        if self.maximin:
            return float(np.exp(score))
        if self.name in ("D", "Ds"):
            return float(score * len(self.parameters or information.parameters))
        return float(score if self.name == "DT" else np.exp(-score))

    def _targets(self, information: Information) -> Floats:
        draws = information.draws
        p = len(information.parameters)
        if self.name == "c":
            rows = _per_draw(self.gradient, "gradient", draws, (p,))[:, None]
        elif self.name in ("I", "G"):
            array = finite(self.predictions, "predictions")
            points = max(array.shape[-2], 1) if array.ndim > 1 else 1
            rows = _per_draw(array, "predictions", draws, (points, p))
            rows = rows / np.sqrt(points) if self.name == "I" else rows
        else:
            chosen = [information.position(n) for n in self.parameters or information.parameters]
            scales = np.ones(p) if self.scales is None else self.scales
            scales = _per_draw(scales, "scales", draws, (p,))[:, chosen]
            if not scales.all():
                name = information.parameters[chosen[np.argwhere(scales == 0)[0, 1]]]
                raise InputError(f"the scale of {name} is 0; expected its typical size")
            rows = np.eye(p)[chosen] / scales[:, :, None]
        if not (depends := rows.any(axis=(1, 2))).all():
            raise InputError(
                f"the target of criterion {self.name} does not depend on the parameters"
                f"{f' in draw {depends.argmin()}' * (draws > 1)}: all its derivatives are 0"
            )
        return rows.swapaxes(1, 2)

    def _rival(self, information: Information) -> Information:
        if information.alone is not information:
            raise InputError(
                "the criterion DT needs independent observations; these are correlated"
            )
        gap = finite(self.discrepancy, "discrepancy")
        jacobian = finite(self.rival_jacobian, "rival_jacobian")
        if gap.shape != jacobian.shape[:-1]:
            raise InputError(
                f"discrepancy needs the shape of rival_jacobian less its last axis, "
                f"{jacobian.shape[:-1]}; found {gap.shape}"
            )
        both = np.concatenate([jacobian, gap[..., None]], axis=-1)
        rival = Information.from_jacobians(both, weights=self.weights)
        given = rival.matrices.shape[:2]
        wanted = information.matrices.shape[:2]
        if given != wanted:
            raise InputError(f"the rival needs (draws, candidates) = {wanted}; found {given}")
        return rival


def as_criterion(criterion: "Criterion | str") -> Criterion:
    """A `Criterion`, from itself or its name."""
    if isinstance(criterion, Objective):
        raise InputError(f"this needs a criterion of the information; {criterion.name} is not one")
    return criterion if isinstance(criterion, Criterion) else Criterion(criterion)


def pool(losses: Floats, power: float) -> Floats:
    """The logarithm of the power mean of exp(losses) along the last axis."""
    if power == 0 or losses.shape[-1] == 1:
        return losses.sum(axis=-1) / losses.shape[-1]
    worst = losses.max(axis=-1)
    if power == np.inf:
        return worst
    with np.errstate(invalid="ignore"):
        rest = np.log(np.exp(power * (losses - worst[..., None])).mean(axis=-1)) / power
    return np.where(np.isfinite(worst), worst + rest, worst)


def exact_score(
    criterion: Criterion, goals: Sequence[Goal], indices: ArrayLike, effort: Floats | None = None
) -> float:
    """A design's log efficiency, up to a constant; -inf if it cannot estimate the targets."""
    losses = np.zeros(1)
    for goal in goals:
        known = goal.information
        total = (
            known.total(indices)
            if effort is None
            else known.with_effort(np.asarray(indices), effort).prior
        )
        losses = losses + goal.share * goal.losses(total)
    if criterion.local_optima is not None:
        losses = losses + criterion.local_optima
    return -float(pool(losses, criterion.pooling))


def _per_draw(values: ArrayLike | None, what: str, draws: int, shape: tuple[int, ...]) -> Floats:
    array = finite(values, what)
    if array.shape not in (shape, (1, *shape), (draws, *shape)):
        raise InputError(
            f"{what} needs the shape {shape} or {(draws, *shape)}; found {array.shape}"
        )
    return np.broadcast_to(array, (draws, *shape))
