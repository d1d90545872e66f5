"""A first study on the user's own maps, which designs as it is."""

import datetime as dt
import json
import keyword
import math
import os
import re
import string
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...models.io.crs import crs_name, length_unit, parse_crs
from ...models.io.files import PathLike, local_file
from ...models.io.rasters.bands import Bands
from ...models.io.rasters.landscape import means_raster, read_landscape
from ...models.io.rasters.layers import Layer
from ...models.io.rasters.raster import bands_in, could_be_classes, open_rasters
from ...models.io.vectors.layers import is_vector
from ...models.space.landscape import Landscape
from ...solvers.formulas.parser import FUNCTIONS
from ...solvers.runtime.errors import FieldplanWarning, InputError
from ..report.folder import write_text
from .setting import PLACEHOLDER_DENSITY, PLACEHOLDER_GROWTH

# The grid is fine enough to show the land, and coarse enough to design on in seconds.
_MOST_CELLS = 30_000
_CANDIDATES = 350
_FEWEST_SITES = 24
_SITES_PER_PARAMETER = 5
# A layer of no more whole numbers holds classes. The commonest get a density of their own.
_MOST_CODES = 32
_OWN_CLASSES = 4
_LEAST_SHARE = 0.05
_MOST_QUANTITIES = 3
_FEWEST_COUNTS = 6
_BLANKS = (0, 255)  # what programs write around a map
_BACKGROUND = re.compile(r"unclassified|background|no.?data|none|fill|outside.*", re.IGNORECASE)
_WATER = re.compile(
    r"((open|inland|permanent|surface) )?(water( ?bod(y|ies))?|lakes?|sea( and ocean)?|ocean)"
    r"|eau|wasser|agua",
    re.IGNORECASE,
)
_TAKEN = {
    *FUNCTIONS,
    *[
        "u",
        "t",
        "x",
        "y",
        "pi",
        "D",
        "r",
        "n",
        "size",
        "effort",
        "lambda",
        "value",
        "id",
        "cost",
        "time",
        "date",
    ],
}


@dataclass
class _Draft:
    """The lines that depend on the maps, and the names that are in use."""

    taken: set[str] = field(default_factory=lambda: set(_TAKEN))
    factors: list[str] = field(default_factory=list)
    by_class: list[str] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    exclude: str = (
        '# exclude = "x < 0"                # a formula of the layers: no site goes there'
    )

    def name(self, text: str, prefix: str = "") -> str:
        """A name for formulas that is like `text`, and not yet in use."""
        plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
        stem = prefix + "_".join(re.findall(r"[a-z0-9]+", plain)[:3])
        stem = stem if stem[:1].isalpha() and not keyword.iskeyword(stem) else f"map{stem}"
        options = (f"{stem}_{count}" if count > 1 else stem for count in range(1, 1000))
        self.taken.add(name := next(each for each in options if each not in self.taken))
        return name


def write_starter(
    maps: Sequence[PathLike],
    folder: PathLike,
    *,
    bands: Sequence[int | str] = (),
    variables: Sequence[str] = (),
) -> Path:
    """Write a commented study on your own maps, with values on their scale.

    Parameters
    ----------
    maps
        Rasters, which become layers, and vector files, which outline the study area. The study
        refers to them where they are.
    folder
        Where to write study.toml.
    bands, variables
        Which to take from the rasters that have several; each becomes a layer.

    Raises
    ------
    InputError
        If a map cannot be read, the maps do not meet, or another study.toml would be lost.
    """
    files = [local_file(each) for each in dict.fromkeys(maps)]
    outlines = [each for each in files if is_vector(each) and not means_raster(each, Layer(each))]
    if len(outlines) > 1:
        raise InputError("found several outlines; give one, and list the others under `exclude`")
    draft = _Draft()
    with warnings.catch_warnings():  # the study gives these again
        warnings.filterwarnings("ignore", category=FieldplanWarning)
        chosen = [
            _settled(layer)
            for file in files
            if file not in outlines
            for layer in _layers_in(file, bands, variables)
        ]
        taken = {each for layer in chosen for each in (layer.band, layer.variable)}
        for unused in (each for each in (*bands, *variables) if each not in taken):
            raise InputError(
                f"no map has a choice of bands or variables with {unused!r} among them"
            )
        rasters = {draft.name(_title(layer)): layer for layer in chosen}
        land = read_landscape(
            rasters, boundary=outlines or None, most_cells=_MOST_CELLS, barriers=False
        )
    path = Path(folder) / "study.toml"
    text = _study_text(land, rasters, outlines, draft, path.parent)
    if path.exists() and (path.is_dir() or path.read_bytes() != text.encode()):
        raise InputError(f"{path} already exists and would be lost; choose another folder")
    return write_text(path, text)


def _layers_in(file: Path, bands: Sequence[int | str], variables: Sequence[str]) -> list[Layer]:
    """A layer for each of the wanted variables and bands that a file has, or for its only map."""
    layers = []
    with ExitStack() as stack:
        parts: dict[str | None, Bands] = {}
        problems = []
        for variable in (*variables, None):
            try:
                if variable or not parts:
                    parts[variable] = bands_in(file, Layer(file, variable=variable), stack)
            except InputError as error:
                problems.append(str(error).replace("as `variable`", "with --variable"))
        if not parts:
            raise InputError(problems[0])
        for variable, part in parts.items():
            known = [*range(1, len(part.bands) + 1), *(band.title for band in part.bands)]
            wanted = [band for band in bands if band in known] if len(part.bands) > 1 else [None]
            if not wanted:
                raise InputError(f"{file}: found {len(part.bands)} bands; choose with --band")
            layers += [Layer(file, variable=variable, band=band) for band in wanted]
    return layers


def _settled(layer: Layer) -> Layer:
    """The layer with its kind, and with the codes of its background as no data."""
    with ExitStack() as stack:
        (raster,) = open_rasters(layer.files[0], layer, stack, [])
        names = raster.legend().names
        codes, counts = np.unique(raster.sample(), return_counts=True)
        is_few = could_be_classes(codes, named=False) and len(codes) <= _MOST_CODES
        if not (
            could_be_classes(codes, named=True)
            if names
            else is_few and not _are_counts(codes, counts)
        ):
            return replace(layer, kind="quantity")
        rows, columns = map(range, raster.shape)
        sides = (rows[:1], columns), (rows[-1:], columns), (rows, columns[:1]), (rows, columns[-1:])
        rim = np.concatenate([raster.read(*side).ravel() for side in sides])

    def is_background(code: int) -> bool:
        if code in names:
            return bool(_BACKGROUND.fullmatch(names[code]))
        if names:
            return code in rim or code in _BLANKS
        return code in _BLANKS and len(codes) > 2 and np.mean(rim == code) > 0.5

    background = [code for code in codes.astype(int).tolist() if is_background(code)]
    return replace(layer, kind="class", nodata=background if len(background) < len(codes) else [])


def _are_counts(codes: np.ndarray, counts: np.ndarray) -> bool:
    """Whether whole numbers run from 0 without a gap, and get steadily rarer as they grow."""
    run = int((codes == np.arange(len(codes))).sum())
    tail = counts[counts.argmax() : run]
    return (
        run >= _FEWEST_COUNTS
        and len(tail) > 3
        and bool((np.diff(tail) < np.sqrt(9 * tail[1:])).all())
    )


def _title(layer: Layer) -> str:
    stem = layer.variable or Path(layer.files[0]).stem
    return layer.band if isinstance(layer.band, str) else f"{stem} {layer.band or ''}"


def _study_text(
    land: Landscape, rasters: dict[str, Layer], outlines: list[Path], draft: _Draft, folder: Path
) -> str:
    grid = land.grid
    classes = [name for name in land.layers if name in land.classes]
    varying = [name for name in land.layers if np.ptp(land.layer(name)[land.inside]) > 0]
    layers = []
    for name, layer in rasters.items():
        options = {key: vars(layer)[key] for key in ("variable", "band", "kind", "nodata")}
        words = "".join(f", {key} = {_text(value)}" for key, value in options.items() if value)
        layers.append(f"{name} = {{ file = {_quoted(Path(layer.files[0]), folder)}{words} }}")
        layers += _described(land, name, name in classes)
        if layer.nodata:
            layers.append(
                "#   `nodata` is the map's background. Take out any code that is a habitat."
            )
    _add_densities(draft, land, next((name for name in classes if name in varying), None))
    quantities = [name for name in varying if name not in classes][:_MOST_QUANTITIES]
    columns = {name: land.layer(name) for name in quantities}
    if not varying:
        columns = dict(zip("xy", grid.centres(), strict=True))
    for name, column in columns.items():
        _add_slope(draft, name, column[land.inside])
    cell = max(grid.dx, grid.dy)
    inside = int(land.inside.sum())
    spacing = cell * max(1, round(math.sqrt(inside * grid.cell_area / _CANDIDATES) / cell))
    sites = max(_FEWEST_SITES, _SITES_PER_PARAMETER * (len(draft.parameters) + 1))
    x, y = (np.median(side[land.inside]) for side in grid.centres())
    template = Path(__file__).with_name("templates") / "starter.toml"
    return string.Template(template.read_text("utf-8")).substitute(
        title=_text(
            f"Survey of {Path([*outlines, *(each.files[0] for each in rasters.values())][0]).stem}"
        ),
        year=dt.date.today().year + 1,
        frame="\n".join(_frame(land, [_quoted(each, folder) for each in outlines])),
        layers="\n".join(layers),
        start=" * ".join(draft.factors),
        by_class="".join(f"{line}\n" for line in draft.by_class),
        parameters="\n".join(draft.parameters),
        growth=_inline(PLACEHOLDER_GROWTH),
        spacing=f"{spacing:.10g}",
        exclude=draft.exclude,
        sites=min(sites, max(len(draft.parameters) + 1, inside // 4)),
        camp=f"{x:.7g}, {y:.7g}",
    )


def _frame(land: Landscape, outlines: Iterable[str]) -> list[str]:
    grid = land.grid
    sides = f"{_rounded(grid.east - grid.west)} by {_rounded(grid.north - grid.south)}"
    lines = [f"# The map is about {sides} {_unit(land)}. Smaller cells take longer."]
    if math.isclose(grid.dx, grid.dy):
        lines.append(f"cell_size = {grid.dx:.12g}")
    if land.crs:
        code = parse_crs(land.crs).to_authority(min_confidence=100)
        system = ":".join(code) if code else land.crs
        lines += [f"# {' '.join(crs_name(land.crs).split())}", f"crs = {_text(system)}"]
    return [*lines, *(f"boundary = {each}" for each in outlines)]


def _shares(land: Landscape, name: str) -> dict[int, float]:
    """Each class' share of the area, the commonest first."""
    codes, counts = np.unique(land.layer(name)[land.inside], return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return dict(zip(codes[order].astype(int).tolist(), counts[order] / counts.sum(), strict=True))


def _described(land: Landscape, name: str, has_classes: bool) -> list[str]:
    if not has_classes:
        cells = land.layer(name)[land.inside]
        return [f"#   from {cells.min():.4g} to {cells.max():.4g}"]
    names = land.legend(name).names
    lines = [
        f"#   {code:>5}  {100 * share:5.1f} %  {' '.join(names.get(code, '').split())}".rstrip()
        for code, share in _shares(land, name).items()
    ]
    hint = '#   To name these classes, add names = { 1 = "forest" } inside the braces.'
    return lines if names else [*lines, hint]


def _add_densities(draft: _Draft, land: Landscape, layer: str | None) -> None:
    """A density to estimate for each common class, one for the rest, and none in water."""
    guess = _inline(PLACEHOLDER_DENSITY)
    if layer is None:
        draft.factors.append("n")
        draft.parameters.append(f"n = {guess}")
        return
    legend = land.legend(layer)
    shares = _shares(land, layer)
    water = [code for code in shares if _WATER.fullmatch(legend.label(code))]
    water = water if len(water) < len(shares) else []
    dry = sum(share for code, share in shares.items() if code not in water)
    shares = {code: share / dry for code, share in shares.items() if code not in water}
    own = [code for code in shares if shares[code] >= _LEAST_SHARE][:_OWN_CLASSES]
    names = {code: draft.name(legend.label(code), "n_") for code in own}
    has_rest = 1 - sum(shares[code] for code in own) >= _LEAST_SHARE
    rest = draft.name("other", "n_") if has_rest else names[own[0]]

    def key(code: int) -> str:
        is_unique = code in legend.names and legend.codes(legend.label(code)) == [code]
        return _text(legend.label(code)) if is_unique else str(code)

    draft.factors.append("n")
    draft.by_class += ["", "[model.by_class.n]                 # the density in each class"]
    draft.by_class += [f'layer = "{layer}"', *(f'{key(code)} = "{names[code]}"' for code in own)]
    draft.by_class += [*(f"{key(code)} = 0" for code in water), f'default = "{rest}"']
    draft.parameters += [f"{name} = {guess}" for name in dict.fromkeys([*names.values(), rest])]
    if water:
        formula = " or ".join(f"{layer} == {code}" for code in water)
        draft.exclude = f'exclude = "{formula}"   # no site goes in water'


def _add_slope(draft: _Draft, name: str, cells: np.ndarray) -> None:
    """The effect of a quantity, on a scale where its values run from about -1 to 1."""
    half = float(_rounded(np.ptp(cells) / 2 or 1))
    middle = round((cells.min() + cells.max()) / 2, 1 - math.floor(math.log10(half)))
    slope = draft.name(name, "b_")
    centred = f"({name} {'-' if middle >= 0 else '+'} {abs(middle):.12g})"
    draft.factors.append(f"exp({slope} * {centred} / {half:.12g})")
    draft.parameters.append(f"{slope} = {{ value = 0, min = -1, max = 1 }}")


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):.12g}"


def _unit(land: Landscape) -> str:
    return f"{length_unit(land.crs)[0]}s".replace("foots", "feet") if land.crs else "map units"


def _inline(table: Mapping[str, object]) -> str:
    return "{ " + ", ".join(f"{key} = {_text(value)}" for key, value in table.items()) + " }"


def _text(words: object) -> str:
    """A TOML string, number or list, which is written as a JSON one is."""
    return json.dumps(words, ensure_ascii=False)


def _quoted(file: Path, folder: Path) -> str:
    """The way from the study's folder to a map, with / on every system."""
    try:
        return _text(Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix())
    except ValueError:  # on another of Windows' drives
        return _text(file.resolve().as_posix())
