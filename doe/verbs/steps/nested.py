"""Special cases of a model, and their tests against the whole."""

from collections.abc import Mapping
from dataclasses import replace

from ....models.fitting.inference import Independent, Inference
from ....models.fitting.nested import Tied, likelihood_ratio_test
from ....models.fitting.result import Fit
from ....models.mixed.inference import Mixed
from ....models.parameters import Parameter
from ....solvers.formula import parse
from ....solvers.runtime.errors import (
    InputError,
    did_you_mean,
    warn,
)
from ...results.fit import Simpler
from ..settings.fits import FitTable
from ..study_data import StudyData


def restricted(study: StudyData, inference: Inference, name: str, table: FitTable) -> Inference:
    """The estimator of a special case, where some parameters are numbers or follow others."""
    restriction = table.nested[name]
    with study.document.at(f"fit.nested.{name}"):
        if not isinstance(inference, Independent | Mixed):
            raise InputError(
                "this kind of study cannot restrict its model here; fit the simpler study by "
                "itself, and compare the two with `likelihood_ratio_test`"
            )
        if not restriction:
            raise InputError("expected a value for one or more parameters, such as { D = 0 }")
        parameters = dict(study.parameters)
        ties = {}
        for key, given in restriction.items():
            if not isinstance(study.parameters.get(key), Parameter):
                hint = did_you_mean(key, study.estimate)
                raise InputError(f"{key!r} is not a parameter to estimate{hint}")
            if isinstance(given, str):
                parse(given, study.parameters.keys() - restriction.keys())
                ties[key] = given
            parameters[key] = study.values[key] if isinstance(given, str) else float(given)
        for family, _ in study.model.families(study.visits):
            if family.dispersion in ties:
                raise InputError(f"the dispersion {family.dispersion!r} can only be a number here")
        for given in inference.effects.settings.values() if isinstance(inference, Mixed) else ():
            if given in ties:
                raise InputError(f"{given!r}, of the random effects, can only be a number here")
    bounds = inference.bounds
    if bounds is not None and not isinstance(bounds, str):
        bounds = {key: pair for key, pair in bounds.items() if key not in restriction}
    model = Tied(study.model, ties) if ties else study.model
    simpler = replace(inference, model=model, parameters=parameters, bounds=bounds)
    return replace(simpler, profile=False) if isinstance(simpler, Independent) else simpler


def tested(name: str, restriction: Mapping[str, float | str], own: Fit, whole: Fit) -> Simpler:
    """The `own` fit of a special case, with its test against the `whole` model's."""
    try:
        ties = {key: given for key, given in restriction.items() if isinstance(given, str)}
        test = likelihood_ratio_test(own, whole, ties)
    except InputError as error:
        warn(f"there is no test of {name!r}: {error}.")
        test = None
    for key, value in restriction.items():
        low, high = whole.bounds[key]
        if not isinstance(value, str) and not low <= value <= high and key in whole.on_bound:
            warn(
                f"the test of {name!r} is only a guide: a bound keeps the fit from {key} = {value}."
            )
    return Simpler(restriction=restriction, fit=own, test=test)
