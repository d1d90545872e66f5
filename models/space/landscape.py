"""A map: layers on one grid, their legends, and the cells that belong to the study."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Flags, Floats, Grid
from ...solvers.runtime.errors import InputError, did_you_mean


@dataclass(frozen=True)
class Legend:
    """The `names` and the `colours` (as "#rrggbb") of a layer's classes, by their codes."""

    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, str] = field(default_factory=dict)

    def label(self, code: float) -> str:
        """The name of a class, or else its code as text."""
        return self.names.get(cast(int, code), f"{code:.15g}")

    def codes(self, label: int | str) -> list[int]:
        """The codes that a `label` means: a code, or a name that several may share."""
        if not isinstance(label, str) or label.removeprefix("-").isdecimal():
            return [int(label) if isinstance(label, str) else label]
        if codes := [code for code, name in self.names.items() if _plain(name) == _plain(label)]:
            return codes
        hint = did_you_mean(label, set(self.names.values()))
        raise InputError(
            f"no class is called {label!r}"
            + (hint or "; expected a whole-number class code, or give the layer its `names`")
        )


def _plain(name: str) -> str:
    return " ".join(name.replace("_", " ").casefold().split())


_EASTWARD = ("x", "lon", "longitude", "easting")
_NORTHWARD = ("y", "lat", "latitude", "northing")


def as_map(values: ArrayLike) -> Floats:
    """Floats with NaN for masked cells. An array that has coordinates is turned north up."""
    array = np.asarray(np.ma.filled(np.ma.asarray(values, float), np.nan))
    axes = [str(name) for name in getattr(values, "dims", ())]  # as an xarray DataArray has them
    east = [name for name in axes if name.lower() in _EASTWARD]
    north = [name for name in axes if name.lower() in _NORTHWARD]
    if not (east and north):
        return array
    array = np.moveaxis(array, [axes.index(north[0]), axes.index(east[0])], [-2, -1])
    coordinates = getattr(values, "coords", {})
    for name, axis, sign in ((north[0], -2, -1), (east[0], -1, 1)):
        if name in coordinates:
            array = array.take(np.argsort(sign * np.asarray(coordinates[name], float)), axis)
    return array


@dataclass(frozen=True, eq=False)
class LayerSeries:
    """A layer that varies in time: ``maps[i]`` holds from ``times[i]`` until the next time.

    The first map also holds before its time.

    Parameters
    ----------
    times
        When each map begins to hold, in increasing order.
    maps
        Of shape (times, rows, columns); NaN or masked where there is no data.
    """

    times: Floats
    maps: Floats

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", np.asarray(self.times, float))
        object.__setattr__(self, "maps", as_map(self.maps))
        if self.maps.ndim != 3 or self.times.shape != self.maps.shape[:1]:
            raise InputError(
                f"a layer series needs one map for each time; found {self.times.size} times "
                f"and maps of shape {self.maps.shape}"
            )
        if not (np.diff(self.times) > 0).all():
            raise InputError(f"the times of a layer must increase; found {self.times.tolist()}")

    def at(self, time: float) -> Floats:
        """The map that holds at a time.

        Returns
        -------
        numpy.ndarray
            One of the `maps`.
        """
        return self.maps[max(0, int(np.searchsorted(self.times, time, side="right")) - 1)]


@dataclass(frozen=True, eq=False)
class Landscape:
    """Named layers on one grid. A cell where a layer is NaN is outside the study.

    Parameters
    ----------
    grid
        The cells.
    layers
        Arrays of the grid's shape, or `LayerSeries`. Formulas use their names. Row 0 is the
        northern one, unless the array has coordinates that say otherwise; masked cells are NaN.
    boundary
        Optional flags, true for the cells inside the study area.
    crs
        The coordinate system as WKT or an authority code; None if it is not known.
    classes
        The layers that hold class codes, which are never averaged.
    notes
        What was done to the user's maps to get here, in plain words, for the report.
    legends
        The names and colours of the classes, for the layers that have any.
    auxiliary
        The layers that the model does not use. The population may occupy their gaps.
    closed
        The centres (cells, 2) of the cells that were closed because a thin barrier crosses them.

    Examples
    --------
    >>> Landscape(Grid(1, 3), {"cover": np.array([[1, np.nan, 2]])}).inside
    array([[ True, False,  True]])
    """

    grid: Grid
    layers: Mapping[str, Floats | LayerSeries] = field(default_factory=dict)
    boundary: Flags | None = None
    crs: str | None = None
    classes: frozenset[str] = frozenset()
    notes: tuple[str, ...] = field(default=(), compare=False)
    legends: Mapping[str, Legend] = field(default_factory=dict, kw_only=True)
    auxiliary: frozenset[str] = field(default=frozenset(), kw_only=True)
    closed: Floats | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        layers = {
            name: layer if isinstance(layer, LayerSeries) else as_map(layer)
            for name, layer in self.layers.items()
        }
        object.__setattr__(self, "layers", layers)
        object.__setattr__(self, "classes", frozenset(self.classes))
        shapes = {f"layer {name!r}": self.layer(name).shape for name in layers}
        if self.boundary is not None:
            object.__setattr__(self, "boundary", np.nan_to_num(as_map(self.boundary)) != 0)
            shapes["the boundary"] = np.shape(self.boundary)
        for what, shape in shapes.items():
            if shape != self.grid.shape:
                raise InputError(f"{what} has shape {shape}; expected {self.grid.shape}")
        if not self.mapped.any():
            raise InputError("no cell lies inside the boundary and has data in every layer")

    @cached_property
    def inside(self) -> Flags:
        """True for the cells that the population can occupy."""
        return self._covered_by(self.layers.keys() - self.auxiliary)

    @cached_property
    def mapped(self) -> Flags:
        """True for the cells inside where the `auxiliary` layers have data too."""
        return self._covered_by(self.layers)

    def as_drawn(self) -> "Landscape":
        """The area on which candidates are laid out.

        Returns
        -------
        Landscape
            Without the gaps of `auxiliary` layers, and with the cells that were `closed`.
        """
        if self.closed is None or self.boundary is None:
            return replace(self, auxiliary=frozenset()) if self.auxiliary else self
        boundary = self.boundary.copy()
        boundary[self.grid.cell_of(*self.closed.T)] = True
        return replace(self, boundary=boundary, auxiliary=frozenset(), closed=None)

    def _covered_by(self, names: Iterable[str]) -> Flags:
        inside = np.ones(self.grid.shape, bool)
        if self.boundary is not None:
            inside &= self.boundary
        for layer in (self.layers[name] for name in names):
            maps = layer.maps if isinstance(layer, LayerSeries) else layer[None]
            inside &= np.isfinite(maps).all(axis=0)
        return inside

    @property
    def changes(self) -> list[float]:
        """The times at which some layer changes."""
        series = [layer for layer in self.layers.values() if isinstance(layer, LayerSeries)]
        return sorted({float(time) for layer in series for time in layer.times[1:]})

    def layer(self, name: str, time: float = -np.inf) -> Floats:
        """One layer's map.

        Parameters
        ----------
        name
            The layer.
        time
            The model's time; by default before any change.

        Returns
        -------
        numpy.ndarray
            Its values, of the grid's shape.
        """
        layer = self.layers[name]
        return layer.at(time) if isinstance(layer, LayerSeries) else layer

    def legend(self, name: str) -> Legend:
        """What a layer's class codes stand for.

        Returns
        -------
        Legend
            With `names` and `colours` by code; empty if none are known.
        """
        return self.legends.get(name, Legend())

    def refined(self, factor: int = 2) -> "Landscape":
        """The same map on smaller cells.

        Parameters
        ----------
        factor
            Each cell is cut into this many along each side.

        Returns
        -------
        Landscape
            Each small cell has the values of the one it was cut from.
        """

        def cut(array: np.ndarray) -> np.ndarray:
            return array.repeat(factor, axis=-1).repeat(factor, axis=-2)

        layers = {
            name: replace(old, maps=cut(old.maps)) if isinstance(old, LayerSeries) else cut(old)
            for name, old in self.layers.items()
        }
        boundary = None if self.boundary is None else cut(self.boundary)
        return replace(self, grid=self.grid.refined(factor), layers=layers, boundary=boundary)
