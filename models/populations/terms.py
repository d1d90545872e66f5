"""The terms of a regression: how each is written, what it learns from data, and its columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Literal, Self

import numpy as np

from ...solvers.formulas.parser import parse
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError
from ..parameters import Nuisance, Parameter, Parameters

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

INTERCEPT = "intercept"
# As in mgcv. The penalty, and not this number, sets how much a curve bends.
KNOTS = 10
# The spread that a design assumes without data: that of one wave, of height 1, over the range.
SPREAD = 10.0
_KNOTS_ALLOWED = range(3, 51)
_MOST_LEVELS = 500
_WRAPPED = re.compile(r"\s*(factor|smooth)\s*\((.*?)(?:,\s*(?:k\s*=\s*)?(\d{1,9})\s*)?\)\s*", re.S)
_ELSEWHERE = re.compile(r"\b(factor|smooth|s|te|I|poly|offset|as\.factor)\s*\(|[:~|]")
_HOW = (
    'Each term is one formula, such as "log(depth)^2" or "depth * forest", which `factor()` or '
    "`smooth()` may wrap whole. An offset is `effort`, and a surface is a [random_field]"
)
_SIGNS = {"<=": " le ", ">=": " ge ", "==": " is ", "!=": " not ", "<": " lt ", ">": " gt "}


@dataclass(frozen=True)
class Penalised(Nuisance):
    """A coefficient that bends a `smooth`. A fit shrinks it as if it were normal about 0.

    The standard deviation of that normal, the `spread`, is estimated from the data.
    """

    smooth: str = ""
    spread: float = SPREAD


def penalties(parameters: Parameters) -> Floats:
    """The weight w of each parameter b to estimate: a fit maximises log-likelihood − Σ w b² / 2."""
    unknown = [given for given in parameters.values() if isinstance(given, Parameter)]
    return np.array([p.spread**-2 if isinstance(p, Penalised) else 0.0 for p in unknown])


@dataclass(frozen=True)
class Term:
    """One entry of `terms`. Its `basis` is a factor's levels or a smooth's knots, once known.

    >>> Term.of("factor(t)").learnt(np.array(["2004", "2003", "2004"])).coefficients
    ('b_t_2004',)
    """

    text: str
    form: Literal["linear", "factor", "smooth"]
    formula: str
    stem: str
    knots: int = KNOTS
    basis: tuple[str | float, ...] = ()

    @classmethod
    def of(cls, text: str) -> Self:
        """The term that `text` spells."""
        form, formula, knots = "linear", text, None
        if wrapped := _WRAPPED.fullmatch(text):
            form, formula, knots = wrapped.groups()
        try:
            names = parse(formula).names
        except InputError as error:
            is_foreign = wrapped or _ELSEWHERE.search(formula)
            raise InputError(f"{error}. {_HOW}" if is_foreign else str(error)) from None
        if not names:
            raise InputError(f"the term {text!r} names no covariate; the intercept is always there")
        if knots and (form != "smooth" or int(knots) not in _KNOTS_ALLOWED):
            raise InputError(f"{text!r}: only `smooth` takes a number of knots, from 3 to 50")
        form = "factor" if form == "factor" else "smooth" if form == "smooth" else "linear"
        return cls(text.strip(), form, formula.strip(), _slug(formula), int(knots or KNOTS))

    @property
    def inner(self) -> str:
        """The formula as it was typed."""
        return Term.of(self.text).formula

    def timed(self, names: Sequence[str]) -> Self:
        """The term with each of these `names` standing for the time."""
        formula = self.formula
        for name in names:
            formula = re.sub(rf"(?<![\w.`]){name}(?![\w.`])", "t", formula)
        return replace(self, formula=formula)

    @property
    def label(self) -> str:
        """The term without the spaces that it was typed with."""
        return "".join(self.text.split())

    @property
    def coefficients(self) -> tuple[str, ...]:
        """The name of each column's coefficient. A factor's first level is in the intercept."""
        if self.form == "factor":
            return distinct([f"b_{self.stem}_{_slug(str(level))}" for level in self.basis[1:]])
        return (f"b_{self.stem}", *self.bends)

    @property
    def bends(self) -> tuple[str, ...]:
        """Those of the coefficients that are penalised."""
        count = len(self.basis) - 2 if self.form == "smooth" else 0
        return tuple(f"s_{self.stem}_{number + 1}" for number in range(count))

    def learnt(self, entries: np.ndarray) -> Self:
        """The term with the levels, or the knots, that suit these `entries`."""
        if self.form == "linear":
            return self
        if self.form == "factor":
            levels = sorted(set(entries.tolist()), key=_in_order)
            if len(levels) > _MOST_LEVELS:
                raise InputError(
                    f"the term {self.text!r} has {len(levels):,} levels; expected at most "
                    f"{_MOST_LEVELS}. Use `smooth()` for a quantity, and [random_effects] for sites"
                )
            return replace(self, basis=tuple(levels))
        values = np.unique(entries)
        shares = np.linspace(0, 1, min(self.knots, len(values)))
        return replace(self, basis=tuple(np.quantile(values, shares).tolist()))

    def columns(self, entries: np.ndarray) -> Floats:
        """A column for each coefficient. A factor's `entries` are among its levels."""
        if self.form == "factor":
            return (entries[:, None] == np.array(self.basis[1:], object)).astype(float)
        if not self.bends:
            return entries[:, None]
        knots = np.array(self.basis, float)
        places = (entries - knots[0]) / np.ptp(knots)
        spline = _bends(tuple((knots - knots[0]) / np.ptp(knots)))
        within = places.clip(0, 1)
        bends = spline(within) + (places - within)[:, None] * spline(within, 1)
        return np.column_stack([entries - knots.mean(), bends])


@lru_cache(maxsize=64)
def _bends(knots: tuple[float, ...]) -> "CubicSpline":
    """Natural cubic splines for which ∫f″² is the sum of the squared coefficients.

    At the knots they are orthogonal to a straight line, which is left unpenalised.
    """
    from scipy.interpolate import CubicSpline

    second = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(knots, 2)
    gaps = np.diff(knots)
    # f″ is linear between the knots, so its square integrates by the mass matrix of hat functions.
    mass = np.diag(np.r_[gaps, 0] + np.r_[0, gaps]) / 3 + (np.diag(gaps, 1) + np.diag(gaps, -1)) / 6
    _, roots, shapes = np.linalg.svd(np.linalg.cholesky(mass).T @ second)
    shapes = shapes[:-2][::-1].T / roots[:-2][::-1]
    # A stored fit needs the same signs on every machine.
    leading = (abs(shapes) > 1e-3 * abs(shapes).max(axis=0)).argmax(axis=0)
    shapes *= np.sign(shapes[leading, np.arange(len(leading))])
    return CubicSpline(knots, shapes, bc_type="natural")


def _in_order(level: str) -> tuple[int, float, str]:
    """Numbers by their size, then words."""
    return (0, float(level), "") if re.fullmatch(r"-?\d+(\.\d+)?", level) else (1, 0.0, level)


def _slug(text: str) -> str:
    for sign, word in _SIGNS.items():
        text = text.replace(sign, word)
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"^\s*-", "minus ", text))) or "other"


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """The `names`, with a number after each that repeats an earlier one."""
    found: dict[str, None] = {}
    for name in names:
        own, number = name, 1
        while own in found:
            number += 1
            own = f"{name}_{number}"
        found[own] = None
    return tuple(found)


def terms_of(texts: Sequence[str]) -> tuple[Term, ...]:
    """The terms that these `texts` spell, each with its own name."""
    terms = [Term.of(text) for text in texts]
    stems = distinct([term.stem for term in terms])
    return tuple(replace(term, stem=stem) for term, stem in zip(terms, stems, strict=True))
