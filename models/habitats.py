"""The classes of the map at each site, as people know them."""

import math

from ..solvers.expression import symbol
from .landscape import Landscape
from .sites import Sites
from .surroundings import at_sites


def habitats_at(sites: Sites, landscape: Landscape | None) -> dict[str, list[str]]:
    """For each layer of classes, the name or else the code of each site's commonest class."""
    if landscape is None:
        return {}
    habitats = {}
    for name in landscape.layers:
        legend = landscape.legend(name)
        if name in landscape.classes or legend.names:
            codes = at_sites(symbol(name), sites, landscape, frozenset([name]))[name]
            habitats[name] = ["" if math.isnan(k) else legend.label(k) for k in codes.tolist()]
    return habitats
