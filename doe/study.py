"""A study, and what can be done with one."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..models.io.files import PathLike
from ..models.model import Visits
from ..models.parameters import Parameters
from ..models.space.sites import Sites
from . import verbs
from .kinds import kind_named
from .kinds.base import Kind
from .kinds.common.draws import with_changed_settings
from .kinds.reading import preview_of_map, read_study
from .kinds.study import BaseStudy, Run
from .kinds.trend.study import BaseTrendStudy, planned_trend
from .studyfile.document import Document, document_of, read_document, unwritten

if TYPE_CHECKING:
    from datetime import date

    from ..models.fitting.result import Fit
    from ..models.io.frames import Input
    from ..models.trend.gompertz import Gompertz
    from .criteria.information import Information
    from .kinds.common.observations import Data
    from .results.arrival_check import ArrivalCheck
    from .results.backtest import BacktestResult
    from .results.check import CheckResult
    from .results.fit import FitResult
    from .results.freedom import FreedomResult
    from .results.identification import IdentifyResult
    from .results.plan import Plan
    from .results.power import PowerResult
    from .results.prediction import PredictResult
    from .results.preview import PreviewResult
    from .results.simulation import Simulation
    from .results.validation import ValidationResult


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Study(BaseStudy):
    """A model, its parameters and the candidate sites. `load_study` makes one from a file.

    Parameters
    ----------
    model, parameters
        What is observed, and the known values and `Parameter` priors.
    visits
        The planned visits to every candidate, as from `SurveyModel.visits`.
    landscape, calendar
        The map, and the link between dates and model time.
    settings
        The `[design]` table; `with_settings` changes it.
    draws
        The parameter values that `draws` asks for. Without that key, a design makes its own.
    known
        Information on the estimated parameters from earlier fits, of shape (p, p).
    extra_variances, earlier_fits
        The variance beyond the model's that those fits have shown, and the fits themselves.
    inference
        How to simulate and fit data that are not independent observations of the model's means.
    warnings, statements, extra
        Doubts, sentences and fields of result.json that every plan of this study carries.
    introduction
        How a pest may arrive, from `[introduction]`; None if the population's start is known.
    document, kind, rival
        The study's file, its kind of model and the reader of its `[rival]`, from `load_study`.
    """

    document: Document = field(default_factory=unwritten)
    kind: Kind = field(default_factory=Kind)

    def __repr__(self) -> str:
        return (
            f"<Study of {', '.join(self.estimate)}: {len(self.candidates)} candidates, "
            f"{len(self.visits)} visits, {len(self.draws) or 'no'} draws>"
        )

    def with_settings(self, **changes: Any) -> Self:
        """The same study with other settings for its design.

        Parameters
        ----------
        **changes
            Keys of `[design]` with their new values; None removes a key.
        """
        return with_changed_settings(self, changes)

    def after(self, *fits: "PathLike | Fit | FitResult") -> Self:
        """The study of the next season, which builds on what earlier ones found.

        Raises
        ------
        InputError
            If a fit did not converge, is of other parameters, or would count data twice.
        """
        return self.kind.after(self, fits)

    def visits_to(self, sites: Sites) -> Visits:
        """The planned visits to some sites.

        Parameters
        ----------
        sites
            Any sites; they need not be candidates.

        Returns
        -------
        Visits
            A row for each observation that the study would make there.
        """
        return self.kind.visits_to(self, sites)

    def spacing(self) -> tuple[float, Sites | None]:
        """How far apart the chosen candidates must be.

        Returns
        -------
        tuple
            The least distance, and the shapes that it is measured on; None if there is no limit.
        """
        return self.kind.spacing(self)

    def information(
        self, *, cache: bool = True, workers: int | None = None, scheduler: str | None = None
    ) -> "Information":
        """What each candidate would tell under each draw.

        Parameters
        ----------
        cache
            Whether sensitivities may come from the cache.
        workers
            The number of cores to use; by default all.
        scheduler
            The address of a Dask scheduler whose workers do the solving.

        Returns
        -------
        Information
            What `optimize` and its kin take.

        Raises
        ------
        InputError
            If there is nothing to estimate, no candidate, or a draw that cannot be solved.
        """
        return verbs.study_information(self, Run(cache, workers, scheduler))

    def design(
        self,
        *,
        tour: int | None = None,
        cache: bool = True,
        workers: int | None = None,
        scheduler: str | None = None,
    ) -> "Plan":
        """Choose the sites, route them, and compare them with other designs.

        Parameters
        ----------
        tour
            Plan this design of the Pareto front in place of the best one; 1 is the shortest.
        cache
            Whether sensitivities may come from the cache.
        workers
            The number of cores to use; by default all.
        scheduler
            The address of a Dask scheduler whose workers do the solving.

        Returns
        -------
        Plan
            The design, with its precision, its tours and its rivals.
        """
        return verbs.design_study(self, Run(cache, workers, scheduler), tour)

    def evaluate(
        self,
        sites: "Input | Sites",
        *,
        cache: bool = True,
        workers: int | None = None,
        scheduler: str | None = None,
    ) -> "Plan":
        """Score a design that is already chosen.

        Parameters
        ----------
        sites
            The design's sites, or a table, a map file or a frame of them.
        cache
            Whether sensitivities may come from the cache.
        workers
            The number of cores to use; by default all.
        scheduler
            The address of a Dask scheduler whose workers do the solving.

        Returns
        -------
        Plan
            That design, with the optimal one of its size as its `optimum`.
        """
        return verbs.evaluate_study(self, sites, Run(cache, workers, scheduler))

    def simulate(self, design: "PathLike | Plan", *, seed: int = 0) -> "Simulation":
        """Draw one random set of observations, at the best guess.

        Parameters
        ----------
        design
            A plan, or the path of its result.json or its folder.
        seed
            The seed of the random numbers.
        """
        return verbs.simulate_study(self, design, seed)

    def fit(self, observations: "Data", *, workers: int | None = None) -> "FitResult":
        """Estimate the parameters from field data.

        Parameters
        ----------
        observations
            A filled-in field sheet as a file or a frame, `Observations`, or a `Simulation`.
        workers
            The number of cores to use; by default all.
        """
        return verbs.fit_study(self, observations, workers)

    def predict(
        self, fit: "PathLike | Fit | FitResult", where: "Data | Visits | Sites | None" = None
    ) -> "PredictResult":
        """Predict observations at any places and times, with intervals.

        Parameters
        ----------
        fit
            A fit of this study, or the path of its fit.json or its folder.
        where
            A table of sites and times in the form of a field sheet, `Visits`, or held-out
            `Observations`. `Sites`, or a table with no times, stand for their planned visits, and
            the default is those of every candidate.

        Returns
        -------
        PredictResult
            The means and intervals, with the predictive distribution for scoring.
        """
        return verbs.predict_study(self, fit, where)

    def check(
        self,
        design: "PathLike | Plan",
        *,
        replicates: int | None = None,
        seed: int | None = None,
        cache: bool = True,
        workers: int | None = None,
        scheduler: str | None = None,
    ) -> "CheckResult | ArrivalCheck":
        """Simulate and refit a design and its rivals many times.

        Parameters
        ----------
        design
            A plan, or the path of its result.json or its folder.
        replicates, seed
            The number of surveys to simulate, and their seed; by default those of `[check]`.
        cache
            Whether sensitivities may come from the cache.
        workers
            The number of cores to use; by default all.
        scheduler
            The address of a Dask scheduler whose workers do the solving.

        Returns
        -------
        CheckResult
            The estimates' spread and coverage, beside what the design promises. For a study with
            an `[introduction]` it is an `ArrivalCheck`, of how many arrivals were caught.
        """
        return verbs.check_study(self, design, Run(cache, workers, scheduler), replicates, seed)

    def power(
        self,
        *,
        decline: float | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
    ) -> "PowerResult":
        """Compare monitoring programmes by their cost and their power to find a decline.

        Parameters
        ----------
        decline
            The share that is lost from the first planned time to the last; by default that of
            `[power]`.
        workers
            The number of cores to use; by default all.
        scheduler
            The address of a Dask scheduler whose workers do the simulating.

        Returns
        -------
        PowerResult
            The `options`, and the `best`: the cheapest that has the power wanted.

        Raises
        ------
        InputError
            If the study has one planned time, or neither a decline nor a budget.
        """
        return verbs.power_of_study(self, Run(workers=workers, scheduler=scheduler), decline)

    def backtest(
        self,
        observations: "Data",
        *,
        sites: int | Sequence[int] | None = None,
        split: "float | str | date | None" = None,
        random: int | None = None,
        cache: bool = True,
        workers: int | None = None,
    ) -> "BacktestResult":
        """Find out how the study's design and its rivals would have done on a past survey.

        Parameters
        ----------
        observations
            The survey, in any form that `fit` takes.
        sites
            The size of the designs, or several sizes; by default those of `[backtest]`, or else
            the study's own.
        split
            The last time or date that the designs may learn from. Later observations are scored.
        random
            The number of random designs of each size; by default that of `[backtest]`, or 100.
        cache
            Whether sensitivities may come from the cache.
        workers
            The number of cores to use; by default all.

        Returns
        -------
        BacktestResult
            How far the fit to each design's sites is from the fit to all sites.

        Raises
        ------
        InputError
            If no observation is left to score, or a size is not less than the number of sites.
        """
        sizes = None if sites is None else np.atleast_1d(sites).tolist()
        changes = {"sites": sizes, "split": np.asarray(split).item(), "random": random}
        return verbs.backtest_study(self, observations, Run(cache, workers), changes)

    def validate(
        self,
        observations: "Data",
        *,
        split: "float | dt.date | None" = None,
        blocks: int | None = None,
        workers: int | None = None,
    ) -> "ValidationResult":
        """Fit a part of the observations, and score the forecast of the rest beside simple rivals.

        Parameters
        ----------
        observations
            A filled-in field sheet as a file or a frame, `Observations`, or a `Simulation`.
        split, blocks
            The last time to fit, or the number of blocks of the map to hold out in turn. By
            default `[validate]` decides.
        workers
            The number of cores to use; by default all.

        Returns
        -------
        ValidationResult
            The scores of the model, a constant, a regression and "no change".

        Raises
        ------
        InputError
            If the observations cannot be parted so, or the kind of model makes no predictions.
        """
        return verbs.validate_study(self, observations, {"split": split, "blocks": blocks}, workers)

    def freedom(self, *seasons: "Data", workers: int | None = None) -> "FreedomResult":
        """Work out the chance that a pest is absent, after its traps have stayed empty.

        Parameters
        ----------
        *seasons
            Each season's field sheet, in order, in any form that `fit` takes.
        workers
            The number of cores to use; by default all.

        Returns
        -------
        FreedomResult
            The chance after each season, and a map of where the pest could still be.
        """
        return verbs.freedom_of_study(self, seasons, Run(workers=workers))

    def delimit(
        self,
        observations: "Data",
        *,
        sites: int | None = None,
        tour: int | None = None,
        workers: int | None = None,
    ) -> "Plan":
        """After finds, map the likely source and extent, and plan the traps that narrow them.

        Parameters
        ----------
        observations
            Every count so far, the empty traps too, in any form that `fit` takes.
        sites
            The number of traps for the next round; by default the study's.
        tour
            As in `design`.
        workers
            The number of cores to use; by default all.

        Returns
        -------
        Plan
            The next round's traps. Its last part holds the maps, as `source` and `infested`.

        Raises
        ------
        InputError
            If the study has no `[introduction]`, or no single arrival could have given the finds.
        """
        return verbs.delimit_study(self, observations, Run(workers=workers), sites, tour)

    def preview(self) -> "PreviewResult":
        """Show what was read and what the model does, even if no design is possible yet.

        Returns
        -------
        PreviewResult
            The layers, the candidates, the population, the expected counts and what can be
            estimated. A warning stands for any of these that cannot be worked out.
        """
        return verbs.preview_study(self)

    def identify(self, observations: "Data") -> "IdentifyResult":
        """Estimate the parameters from maps made of raw surveys, by POD-Galerkin reduction.

        Parameters
        ----------
        observations
            A filled-in field sheet as a file or a frame, `Observations`, or a `Simulation`.

        Returns
        -------
        FitResult
            The estimates, with the maps and each model's score.

        Raises
        ------
        InputError
            If the population does not move by diffusion and drift, or the surveys are too few.
        """
        return verbs.identify_study(self, observations)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TrendStudy(BaseTrendStudy, Study):
    """A `Study` of a `Gompertz` model, which chooses plots and the years to visit them.

    `load_study` makes one from a file, and `of` from Python.
    """

    document: Document = field(default_factory=unwritten)
    kind: Kind = field(default_factory=partial(kind_named, "gompertz"))

    @classmethod
    def of(
        cls,
        model: "Gompertz",
        parameters: Parameters,
        candidates: Sites,
        years: Sequence[int],
        days: Sequence[int] = (),
        *,
        document: Document | None = None,
        **settings: Any,
    ) -> Self:
        """A study made in Python.

        Parameters
        ----------
        model, parameters
            The model, and its known values and `Parameter` priors.
        candidates, years
            The plots to choose from, and the years in which they may be surveyed.
        days
            The days of the year on which a surveyed plot is visited; by default it has one visit.
        document
            The parsed study file that errors should name, if there is one.
        **settings
            Keys of `[design]`.

        Raises
        ------
        InputError
            If a year is repeated or before the model's start, or a setting is wrong.
        """
        parts = kind_named("gompertz"), document or unwritten(), model, parameters
        return cls(**vars(planned_trend(*parts, candidates, years, days))).with_settings(**settings)


def load_study(path: PathLike | Mapping[str, Any]) -> Study:
    """Read a study file, with the maps and tables that it names.

    Parameters
    ----------
    path
        The study's TOML file, or its tables as a dictionary. There a frame, an array or shapes may
        stand wherever the name of a file does.

    Returns
    -------
    Study
        A `TrendStudy` if the model is of the kind "gompertz".

    Raises
    ------
    InputError
        For any mistake in the files. It names the file, and the key or the row.
    """
    study = read_study(document_of(path) if isinstance(path, Mapping) else read_document(path))
    return (TrendStudy if isinstance(study, BaseTrendStudy) else Study)(**vars(study))


def preview_map(path: PathLike | Mapping[str, Any]) -> "PreviewResult":
    """Show a study's map alone, whatever else the study lacks or has wrong.

    Parameters
    ----------
    path
        The study's TOML file, or its tables as a dictionary.

    Returns
    -------
    PreviewResult
        The layers, with a warning for each table that is missing.
    """
    return preview_of_map(document_of(path) if isinstance(path, Mapping) else read_document(path))
