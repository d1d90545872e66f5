"""Results as pandas frames and xarray arrays. Those libraries are imported only here, on demand."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from ...models.io.crs import crs_text, parse_crs
from ...models.space.landscape import Landscape
from ...solvers.grid import Floats

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from pandas import DataFrame
    from xarray import Dataset


@contextmanager
def _optional() -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ImportError(f'this needs {error.name}: pip install "fieldplan[frames]"') from error


def frame_of(columns: Mapping[str, Iterable[object]], index: Sequence[str] = ()) -> "DataFrame":
    """A frame of these `columns`, some of which may be its `index`. An empty one holds numbers."""
    with _optional():
        import pandas
    frame = pandas.DataFrame({name: list(column) for name, column in columns.items()})
    frame = frame.astype({name: float for name in frame if frame[name].isna().to_numpy().all()})
    return frame.set_index(list(index)) if index else frame


def shapes_frame(
    columns: Mapping[str, Iterable[object]], shapes: np.ndarray, crs: str | None
) -> "GeoDataFrame":
    """A frame of these `columns`, with a shape in `crs` for each row."""
    with _optional():
        import geopandas
    return geopandas.GeoDataFrame(frame_of(columns), geometry=list(shapes), crs=crs)


def maps_dataset(maps: Mapping[str, Floats], landscape: Landscape) -> "Dataset":
    """The `maps` on the landscape's cells, with the system where rioxarray looks for it."""
    with _optional():
        import xarray
    grid = landscape.grid
    axes: dict[str, object] = {"y": grid.y, "x": grid.x}
    words = {}
    if landscape.crs and crs_text(landscape.crs):
        axes["spatial_ref"] = (), 0, {"crs_wkt": parse_crs(landscape.crs).to_wkt()}
        words["grid_mapping"] = "spatial_ref"
    return xarray.Dataset({name: (("y", "x"), cells, words) for name, cells in maps.items()}, axes)
