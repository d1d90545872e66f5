"""From a user's own maps to a plan in two commands, with classes by name and a preview."""

import csv
import json
import struct
from pathlib import Path

import numpy as np
import pytest
import rasterio
from click.testing import CliRunner
from fieldplan import load_study
from fieldplan.cli import main
from fieldplan.models import Layer, read_landscape
from fieldplan.solvers import FieldplanWarning, InputError
from rasterio.transform import from_origin

NAMES = {11: "Open water", 41: "Forêt", 81: "Pasture"}
ROW, COLUMN = np.indices((45, 60))
COVER = np.select([np.hypot(ROW - 12, COLUMN - 15) < 7, ROW + COLUMN > 55], [11, 41], 81)
TABLE = "".join(
    [
        '<GDALRasterAttributeTable><FieldDefn index="0"><Name>Value</Name><Type>0</Type>',
        '<Usage>0</Usage></FieldDefn><FieldDefn index="1"><Name>Class</Name><Type>2</Type>',
        "<Usage>0</Usage></FieldDefn>",
        *(f'<Row index="{k}"><F>{c}</F><F>{NAMES[c]}</F></Row>' for k, c in enumerate(NAMES)),
        "</GDALRasterAttributeTable>",
    ]
)
CATEGORIES = "".join(f"<Category>{NAMES.get(code, '')}</Category>" for code in range(82))


def raster(name, cells, crs="EPSG:32631", corner=(500_000, 5_300_000, 30, 30)):
    shape = {"height": cells.shape[0], "width": cells.shape[1], "count": 1, "dtype": cells.dtype}
    with rasterio.open(
        name, "w", "GTiff", **shape, crs=crs, transform=from_origin(*corner)
    ) as file:
        file.write(cells, 1)
        if cells.dtype == np.uint8:
            file.write_colormap(1, {11: (0, 0, 255), 41: (0, 128, 0), 81: (240, 230, 140)})


def side_file(inner):
    band = f'<PAMDataset><PAMRasterBand band="1">{inner}</PAMRasterBand></PAMDataset>'
    Path("Land cover.tif.aux.xml").write_text(band, "utf-8")


def dbase():
    fields = [(b"Value", b"N", 5), (b"Count", b"N", 5), (b"NLCD_Land_", b"C", 20)]
    head = struct.pack("<4xIHH20x", len(NAMES), 33 + 32 * len(fields), 31)
    head += b"".join(struct.pack("<11sc4xB15x", *field) for field in fields) + b"\r"
    rows = [b" %5d%5d%-20b" % (code, 9, name.encode()) for code, name in NAMES.items()]
    Path("Land cover.tif.vat.dbf").write_bytes(head + b"".join(rows) + b"\x1a")


@pytest.fixture(autouse=True)
def maps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raster("Land cover.tif", COVER.astype(np.uint8))
    raster("dem.tif", np.float32(400 + 3.0 * COLUMN + 1.5 * ROW))


def run(words, *more, code=0):
    outcome = CliRunner().invoke(main, [*words.split(), *more], catch_exceptions=False)
    assert outcome.exit_code == code, outcome.stderr
    return outcome


def rows_of(path):
    with open(path, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def start(*edits):
    side_file(TABLE)
    run("init --map dem.tif", "Land cover.tif", "study")
    path = Path("study/study.toml")
    for old, new in edits:
        assert old in path.read_text("utf-8")
        path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    return path


@pytest.mark.parametrize(
    "write",
    [
        lambda: side_file(TABLE),
        lambda: side_file(f"<CategoryNames>{CATEGORIES}</CategoryNames>"),
        dbase,
    ],
    ids=["attribute table", "categories", "vat.dbf"],
)
def test_a_raster_brings_its_names_and_colours(write):
    write()
    legend = read_landscape({"cover": "Land cover.tif"}).legend("cover")
    assert legend.names == NAMES and legend.colours[41] == "#008000"
    renamed = read_landscape({"cover": Layer("Land cover.tif", names={81: "hay"})})
    assert renamed.legend("cover").names == NAMES | {81: "hay"}


def test_two_commands_give_a_plan_whose_sheet_reads_back():
    text = start().read_text("utf-8")
    assert all(name in text for name in NAMES.values())
    said = run("design study/study.toml --out plan").output
    assert said.count("Warning") == 1 and "this is the starter study" in said
    habitats = [row["land_cover"] for row in rows_of("plan/sites.csv")]
    assert set(habitats) == {"Forêt", "Pasture"}
    row = rows_of("plan/field_sheet.csv")[0]
    assert row["date"].endswith("-05-31") and row["land_cover"] == habitats[0]
    assert len(row["x"]) <= 8 and len(row["lat"]) <= 9 and 47 < float(row["lat"]) < 48
    assert f"{float(row['lat']):.5f}" in Path("plan/field_sheet.html").read_text("utf-8")
    run("simulate study/study.toml --design plan --out seen.csv")
    study = load_study("study/study.toml")
    assert study.fit("seen.csv").warnings == study.warnings
    Path("seen.csv").write_text(
        Path("seen.csv").read_text("utf-8").replace("Pasture", "Bog"), "utf-8"
    )
    with pytest.warns(FieldplanWarning, match="'land_cover' was ignored, and differs from the map"):
        study.fit("seen.csv")


def table(fields, rows, binning=""):
    heads = "".join(
        f'<FieldDefn index="{k}"><Name>{name}</Name><Type>0</Type><Usage>{use}</Usage></FieldDefn>'
        for k, (name, use) in enumerate(fields.items())
    )
    heads += f'<FieldDefn index="{len(fields)}"><Name>Class</Name><Type>2</Type>'
    heads += "<Usage>0</Usage></FieldDefn>"
    cells = ("".join(f"<F>{cell}</F>" for cell in row) for row in rows)
    body = "".join(f'<Row index="{k}">{row}</Row>' for k, row in enumerate(cells))
    side_file(f"<GDALRasterAttributeTable {binning}>{heads}{body}</GDALRasterAttributeTable>")


@pytest.mark.parametrize(
    ("fields", "cells"),
    [
        ({"Min": 3, "Max": 4}, lambda row, code: (code, code)),
        ({"From": 3, "To": 4}, lambda row, code: (code - 1, code + 8)),
        ({"From": 3, "To": 4}, lambda row, code: (code, [41, 81, 90][row])),
        ({"ID": 0, "VALUE": 0}, lambda row, code: (row, code)),
        ({"OID": 0, "gridcode": 0}, lambda row, code: (row + 1, code)),
        ({"ID": 0, "Count": 0, "CLC_2018": 0}, lambda row, code: (row, 7 + row, code)),
    ],
)
def test_names_follow_the_column_that_holds_the_codes(fields, cells):
    table(fields, [(*cells(row, code), NAMES[code]) for row, code in enumerate(NAMES)])
    names = read_landscape({"cover": "Land cover.tif"}).legend("cover").names
    assert {code: names[code] for code in NAMES} == NAMES


def test_a_table_that_does_not_say_its_codes_names_nothing():
    table({"ID": 0}, enumerate(NAMES.values()))
    with pytest.warns(FieldplanWarning, match="does not say which code has which name"):
        assert not read_landscape({"cover": "Land cover.tif"}).legend("cover").names
    table({}, [[NAMES.get(code, "")] for code in range(11, 82)], 'Row0Min="11" BinSize="1"')
    assert read_landscape({"cover": "Land cover.tif"}).legend("cover").names == NAMES


@pytest.mark.parametrize(
    ("code", "names"), [(0, NAMES), (127, NAMES), (0, {}), (9, {9: "Unclassified"} | NAMES)]
)
def test_the_background_of_a_map_is_no_habitat(code, names):
    land = np.hypot(ROW - 22, COLUMN - 30) < 21
    raster("Land cover.tif", np.where(land, COVER, code).astype(np.uint8))
    if names:
        table({"Value": 5}, names.items())
    run("init --map", "Land cover.tif", "study")
    assert (load_study("study/study.toml").landscape.inside == land).all()


def test_a_starter_tells_counts_from_classes_and_keeps_the_zeros_of_both():
    raster("nests.tif", np.random.default_rng(0).poisson(1, ROW.shape).astype(np.int16))
    raster("wood.tif", (np.hypot(ROW - 22, COLUMN - 30) < 15).astype(np.int16))
    run("init --map nests.tif wood.tif study")
    land = load_study("study/study.toml").landscape
    assert land.classes == {"wood"} and land.inside.all()


def test_a_starter_takes_bands_and_variables():
    xarray = pytest.importorskip("xarray")
    axes = {"y": 5_300_000 - 30 * (ROW[:, 0] + 0.5), "x": 500_000 + 30 * (COLUMN[0] + 0.5)}
    maps = {"rain": (("z", "y", "x"), [ROW / 3, COLUMN / 3]), "wind": (("y", "x"), ROW / 7)}
    xarray.Dataset(maps, axes).to_netcdf("air.nc")
    assert "name one with --variable" in run("init --map air.nc s", code=2).stderr
    assert "choose with --band" in run("init --map air.nc s --variable rain", code=2).stderr
    assert "'snow'" in run("init --map air.nc s --variable wind --variable snow", code=2).stderr
    run("init --map dem.tif air.nc s --variable rain --variable wind --band 2")
    layers = load_study("s/study.toml").landscape.layers
    assert list(layers) == ["dem", "rain_2", "wind"] and (layers["rain_2"] == COLUMN / 3).all()


def test_a_starter_takes_no_value_as_known_and_says_what_it_is_until_edited():
    path = start()
    study = load_study(path)
    assert set(study.estimate) == set(study.parameters)
    plan = study.with_settings(robust=False, draws=0).design()
    fit = study.fit(study.simulate(plan))
    for k, result in enumerate(
        [study.preview(), plan, fit, study.check(plan, replicates=3, workers=1)]
    ):
        result.write(f"out{k}")
        assert "this is the starter study" in Path(f"out{k}/report.html").read_text("utf-8")
    path.write_text(path.read_text("utf-8").replace("0.003", "0.002"), "utf-8")
    assert not load_study(path).warnings


def test_a_large_raster_in_degrees_gets_a_projection_and_round_cells():
    raster(
        "2020 rain.tif", np.float32(np.indices((900, 900)).sum(0)), "EPSG:4326", (5, 46, 1e-3, 1e-3)
    )
    run("init --map", "2020 rain.tif", "wet")
    study = load_study("wet/study.toml")
    assert study.landscape.grid.dx == 500 and len(study.warnings) == 1
    assert 250 < len(study.candidates) < 500 and not study.preview().not_estimable


def test_an_outline_alone_will_do():
    ring = [[5, 45], [5.1, 45], [5.12, 45.08], [5.02, 45.05], [5, 45]]
    Path("park.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    run("init --map park.geojson park")
    assert not load_study("park/study.toml").preview().not_estimable


def test_a_study_that_was_edited_is_never_lost():
    start(("max = 25", "max = 9"))
    assert "would be lost" in run("init --map dem.tif study", code=2).stderr


def test_classes_are_named_in_any_case_with_a_default_and_quotas():
    quota = 'robust = false\nstrata = "land_cover"\nat_most = { pasture = 3 }'
    study = load_study(
        start(
            ('"Forêt" = "n_foret"', '"FORÊT" = 7'),
            ("pareto = false", f"{quota}\npareto = false"),
            ("n_foret =", "#"),
        )
    )
    means = study.model.predict(study.values | {"r": 0}, study.visits).mean
    assert set(means.round(9)) == {5, 7}
    assert (
        study.with_settings(draws=None).design().to_frame()["land_cover"].tolist().count("Pasture")
        <= 3
    )
    Path("study/study.toml").unlink()
    with pytest.raises(InputError, match="no class is called 'Pastur'; did you mean 'Pasture'"):
        load_study(start(('"Pasture" =', '"Pastur" =')))


def test_friction_is_a_formula_of_the_slope():
    slope = '\nslope = { file = "../dem.tif", derive = "slope" }\ndem = {'
    path = start(
        ("\ndem = {", slope), ("[design]", '[travel]\nfriction = "1 + 10 * slope"\n[design]')
    )
    study = load_study(path).with_settings(robust=False, draws=None, sites=4)
    rise = np.hypot(3, 1.5) / 30
    np.testing.assert_allclose(study.landscape.layer("slope"), rise)
    plan = study.design()
    straight = np.hypot(*(plan.sites.xy - np.roll(plan.sites.xy, 1, axis=0)).T).sum()
    assert 1 <= plan.tour_length / straight / (1 + 10 * rise) + 1e-9 < 1.02


def test_a_preview_names_what_cannot_be_estimated():
    path = start(
        ('mean = "u"', 'mean = "q * u"'),
        ("\nr = {", "\nq = { value = 1, min = 0.5, max = 2 }\nr = {"),
    )
    run("design study/study.toml --out plan", code=2)
    assert "No design can estimate" in run("preview study/study.toml --out look").output
    fields = json.loads(Path("look/preview.json").read_text("utf-8"))
    assert set(fields["not_estimable"]) == {"q", "n_foret", "n_pasture"}
    assert fields["layers"]["land_cover"]["classes"]["41 Forêt"] == pytest.approx(
        (COVER == 41).mean()
    )
    shown = load_study(path).preview()
    totals = [np.nansum(each.values) for each in shown.population]
    assert totals[-1] / totals[0] == pytest.approx(np.exp(0.003 * 90), rel=1e-3)


@pytest.mark.parametrize(
    ("change", "code", "message"),
    [
        (lambda text: text.split("[candidates]")[0], 0, "add a [candidates] table"),
        (lambda text: text.split("[model]")[0], 0, "no [model] yet"),
        (lambda text: text.replace('"r * u" ', '"u^2" '), 0, "the population cannot be shown"),
        (lambda text: text.replace('"r * u" ', '"rr * u" '), 2, "unknown name 'rr'"),
    ],
)
def test_a_preview_shows_the_map_whatever_else_is_wrong(change, code, message):
    path = start()
    path.write_text(change(path.read_text("utf-8")), "utf-8")
    outcome = run("preview study/study.toml --out look", code=code)
    assert message in " ".join(outcome.output.split())
    assert "Forêt" in Path("look/report.html").read_text("utf-8")
