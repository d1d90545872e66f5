"""The table of kinds of model. A kind's module is loaded only for a study of that kind."""

from importlib import import_module

from .base import Kind

# What `kind` in [model] may be, and the module whose `KIND` it then is.
KINDS = {
    "reaction-diffusion": ".population.reaction_diffusion",
    "long-distance": ".population.dispersal",
    "parameter-varying": ".population.varying",
    "particles": ".particles",
    "regression": ".regression",
    "gompertz": ".trend.kind",
}


def kind_named(name: str) -> Kind:
    """The kind that has this `name` in the table."""
    return import_module(KINDS[name], __name__).KIND
