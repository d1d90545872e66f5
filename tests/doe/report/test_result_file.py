import datetime
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import shapely
from fieldplan.doe import read_result, write_case, write_json
from fieldplan.models.io.tables.dates import Calendar
from fieldplan.solvers.runtime.errors import InputError


def written(plan, folder):
    plan.write(folder)
    return json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)


def test_the_documented_fields(plan, tmp_path):
    result = written(plan, tmp_path)
    assert result["format"] == 1
    assert result["parameters"] == ["r", "D", "zeta"]
    assert result["sites"][1] == {"id": "C4", "x": 653700.25, "y": 6862150.5, "replicates": 1}
    assert result["criterion"] == {"name": "D", "value": 28.75, "draws": 0}
    assert result["standard_errors"] == pytest.approx({"r": 0.02, "D": 3, "zeta": 1e-5})
    assert (result["efficiency_bound"], result["proven_optimal"]) == (0.98769, False)
    assert result["tour"]["order"] == ["C1", "C4", "C12", "C9"]
    assert result["tour"]["length"] == plan.tours[0].length
    assert result["pareto"][0] == {
        "sites": ["C1", "C2", "C6", "C5"],
        "efficiency": 0.4,
        "tour_length": plan.pareto[0].tour_length,
    }
    assert result["seconds"] == {"sensitivities": 1.0, "search": 0.5, "total": 2.0}
    assert (result["seed"], result["inputs"]) == (7, {"cover.tif": "ab" * 32})
    assert result["version"][0].isdigit()
    assert result["units"] == {"length": "m", "travel": "m", "time": "day"}
    assert result["effort_curve"]["standard_errors"]["D"] == pytest.approx([None, 3.6, 3, 2.7])


def test_every_field_is_in_the_manual(plan, tmp_path):
    manual = (Path(__file__).parents[3] / "docs" / "outputs.md").read_text(encoding="utf-8")
    result = written(plan, tmp_path)
    assert [name for name in [*result, *result["files"]] if f"`{name}`" not in manual] == []


@pytest.mark.parametrize("variance", [np.nan, np.inf])
def test_what_cannot_be_estimated_is_null(plan, tmp_path, variance):
    covariance = np.diag([4.0, variance, 1.0])
    result = written(replace(plan, covariance=covariance, efficiency_bound=None), tmp_path)
    assert result["standard_errors"] == {"r": 2, "D": None, "zeta": 1}
    assert result["efficiency_bound"] is None
    assert np.isnan(read_result(tmp_path).standard_errors["D"])


def test_further_fields_cannot_replace_ours(plan, tmp_path):
    more = replace(plan, extra={"power": np.float32(0.5)}, calendar=Calendar("2027-05-01"))
    result = written(more, tmp_path)
    assert result["power"] == 0.5
    assert Calendar(**result["calendar"]) == more.calendar
    with pytest.raises(InputError, match="must not replace the field tour"):
        replace(plan, extra={"tour": 1}).write(tmp_path)


def test_a_scored_design_has_its_efficiency_and_the_optimum(plan, tmp_path):
    result = written(replace(plan, optimum=replace(plan.pareto[1], efficiency=1.25)), tmp_path)
    assert result["efficiency"] == 0.8
    assert result["optimum"]["tour"]["order"] == ["C1", "C3", "C11", "C9"]
    assert list(read_result(tmp_path).rivals) == ["optimal", "random", "clustered"]


def test_a_design_reads_back_exactly(mixed_plan, tmp_path):
    mixed_plan.write(tmp_path)
    saved, sites = read_result(tmp_path / "result.json"), mixed_plan.sites
    assert saved.sites.ids == sites.ids
    assert shapely.equals_exact(saved.sites.shapes, sites.shapes, 0).all()
    assert saved.sites.widths.tolist() == sites.widths.tolist()
    assert saved.sites.samplers.tolist() == sites.samplers.tolist()
    for name, column in sites.attributes.items():
        np.testing.assert_array_equal(saved.sites.attributes[name], column)
    for name in ("site", "start", "end", "effort"):
        assert getattr(saved.visits, name).tolist() == getattr(mixed_plan.visits, name).tolist()
    assert saved.replicates.tolist() == [2, 1, 1, 1]
    assert (saved.parameters, saved.crs, saved.seed) == (mixed_plan.parameters, "EPSG:2154", 7)
    assert saved.rivals["random"].tour_length == mixed_plan.rivals[0].tour_length
    np.testing.assert_array_equal(saved.rivals["random"].covariance, 4 * mixed_plan.covariance)
    assert saved.rivals["clustered"].covariance is None


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_with_sites_alone_is_read(tmp_path, encoding):
    text = '{"format": 1,\r\n"sites": [{"id": "É", "x": 1, "y": 2}]}'
    (tmp_path / "result.json").write_text(text, encoding)
    saved = read_result(tmp_path)
    assert (saved.sites.ids, saved.sites.xy.tolist(), saved.visits) == (("É",), [[1, 2]], None)


SITE = {"id": "A", "x": 1, "y": 2}
VISIT = {"id": "A", "start": 0, "end": 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is damaged"),
        (b'{"format": 1, "sites": [', "is damaged"),
        (b'{"id": "\xe9"}', "is not UTF-8"),
        (b"[1]", "found no fields"),
        (b'{"format": 1, "estimates": {}}', "found the fields format, estimates"),
        ({"format": 2}, "found format 2; a newer fieldplan"),
        (b'{"format": 2, "stations": []}', "found format 2; a newer fieldplan"),
        ({"format": "1"}, "found format '1'"),
        ({"sites": []}, "`sites` is empty"),
        ({"sites": ["A"]}, "expected an object for `sites`; found 'A'"),
        ({"sites": [{"id": "A", "x": 1}]}, "site 1: `y` is missing"),
        ({"sites": [SITE | {"x": float("nan")}]}, "expected a number for `x`; found nan"),
        ({"sites": [SITE, SITE]}, "repeats of A"),
        ({"sites": [SITE | {"replicates": 0}]}, "`replicates`"),
        ({"sites": [SITE | {"geometry": {"type": "Line"}}]}, "GeoJSON line or polygon"),
        ({"visits": [VISIT | {"id": "B"}]}, "no site has the id 'B'"),
        ({"visits": [VISIT | {"end": -1}]}, "end no earlier"),
        ({"visits": [VISIT | {"effort": -1}]}, "visit 1: .*equal to 0 for `effort`; found -1"),
        ({"sites": [SITE, SITE | {"id": "B"}], "visits": [VISIT]}, "none is listed for site B"),
        ({"values": {"r": "0,3"}}, "values: expected a number for `r`"),
        ({"covariance": [[1], [1, 2]]}, "matrix of numbers"),
        ({"rivals": [{"sites": 3}]}, "rival 1: expected a list for `sites`; found 3"),
    ],
)
def test_a_damaged_file_is_named_with_its_fault(tmp_path, content, message):
    if isinstance(content, dict):
        content = json.dumps({"format": 1, "sites": [SITE]} | content).encode()
    (tmp_path / "result.json").write_bytes(content)
    with pytest.raises(InputError, match=rf"result\.json: .*{message}"):
        read_result(tmp_path / "result.json")


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"result\.json: cannot be read"):
        read_result(tmp_path)


def test_json_is_strict_and_knows_numpy(tmp_path):
    data = {
        "a": np.array([[1, np.inf]]),
        "b": (np.int8(3), np.True_),
        "c": datetime.date(2027, 1, 2),
    }
    path = write_json(tmp_path / "new" / "data.json", data)
    assert json.loads(path.read_text()) == {"a": [[1, None]], "b": [3, True], "c": "2027-01-02"}
    before = path.read_bytes()
    with pytest.raises(TypeError, match="cannot write a complex"):
        write_json(path, {"a": 1j})
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


def test_case_file(tmp_path):
    figures = {"a": (1.5, 2), "b": np.float64(3), "c": {"ours": [1, 2], "note": "text"}}
    assert json.loads(write_case(tmp_path, figures, seed=1).read_text()) == {
        "format": 1,
        "figures": {
            "a": {"ours": 1.5, "paper": 2},
            "b": {"ours": 3, "paper": None},
            "c": {"ours": [1, 2], "paper": None, "note": "text"},
        },
        "seed": 1,
    }
