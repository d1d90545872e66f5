"""What users stored opens whole. The files in format1/ are never changed or made again."""

import csv
import json
import shutil
import tomllib
from pathlib import Path

import pytest
from fieldplan.doe import load_study, read_fit, read_result
from fieldplan.solvers import InputError

pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")
FOLDERS = sorted(Path(__file__).parent.glob("format*/*"))


@pytest.fixture(params=FOLDERS, ids=lambda path: f"{path.parent.name}/{path.name}")
def folder(request):
    return request.param


def stored(path):
    return json.loads(path.read_text("utf-8"))


@pytest.fixture
def as_released(folder, tmp_path_factory):
    """A copy of the study, with the keys that ask for the defaults of its release."""
    path = shutil.copytree(folder, tmp_path_factory.mktemp("copy") / folder.name) / "study.toml"
    tables = tomllib.loads(text := path.read_text("utf-8"))
    former = {
        "design": {"robust": "false", "refine": "false", "draws": 0},
        "fit": {"bounds": '"ranges"', "refine": "false"},
    }
    if tables["model"].get("kind") == "gompertz":
        former = {"parameters": {"phi": 0, "sigma_year": 0}}
    for table, keys in former.items():
        lines = [f"{k} = {value}" for k, value in keys.items() if k not in tables.get(table, {})]
        text += "" if table in tables else f"\n[{table}]\n"
        text = text.replace(f"[{table}]", "\n".join([f"[{table}]", *lines]))
    path.write_text(text, "utf-8")
    return load_study(path)


def keys_within(old, new):
    """Whether every field of `old` is still there, at any depth."""
    return not isinstance(old, dict) or all(
        key in new and keys_within(value, new[key]) for key, value in old.items()
    )


def test_a_study_still_gives_its_result(folder, as_released, tmp_path):
    as_released.design().write(tmp_path)
    old, new = stored(folder / "result.json"), stored(tmp_path / "result.json")
    assert new["criterion"]["value"] == pytest.approx(old["criterion"]["value"], rel=1e-3)
    # Designs can tie, and these fields are keyed by the chosen sites.
    assert keys_within({k: v for k, v in old.items() if k not in ("replacements", "trend")}, new)


def test_a_study_runs_as_it_is(folder):
    study = load_study(folder / "study.toml")
    assert len(study.design().sites)
    fit = study.fit(folder / "field_sheet.csv")
    assert fit.estimates.keys() >= stored(folder / "fit.json")["estimates"].keys()


def test_a_result_opens_and_can_be_simulated(folder):
    old, saved = stored(folder / "result.json"), read_result(folder)
    assert list(saved.sites.ids) == [site["id"] for site in old["sites"]]
    assert saved.standard_errors == old["standard_errors"]
    assert saved.visits.end.tolist() == [visit["end"] for visit in old["visits"]]
    simulated = load_study(folder / "study.toml").simulate(folder / "result.json")
    assert len(simulated.visits) == len(old["visits"])


def test_a_table_of_sites_can_be_evaluated(folder):
    with (folder / "sites.csv").open(encoding="utf-8-sig") as table:
        rows = list(csv.DictReader(table))
    study = load_study(folder / "study.toml")
    sites = study.evaluate(folder / "sites.csv").sites
    ids = [study.candidates.renamed.get(row["id"], row["id"]) for row in rows]
    assert {*sites.ids} == {*ids}
    places = [[float(row["x"]), float(row["y"])] for row in rows]
    assert sites.xy[sites.index(ids)].tolist() == places


def test_a_field_sheet_still_gives_its_fit(folder, as_released, tmp_path):
    as_released.fit(folder / "field_sheet.csv").write(tmp_path)
    old, new = stored(folder / "fit.json"), stored(tmp_path / "fit.json")
    assert new["estimates"] == pytest.approx(old["estimates"], rel=1e-2)
    assert new["observations"] == old["observations"] and keys_within(old, new)


def test_a_fit_opens_and_can_be_a_prior(folder):
    old, saved = stored(folder / "fit.json"), read_fit(folder)
    assert (saved.estimates, saved.covariance.tolist()) == (old["estimates"], old["covariance"])
    values = load_study(folder / "study.toml").after(folder / "fit.json").values
    assert {name: values[name] for name in old["estimates"]} == pytest.approx(old["estimates"])


@pytest.mark.parametrize(("name", "read"), [("result.json", read_result), ("fit.json", read_fit)])
def test_a_newer_format_is_refused(tmp_path, name, read):
    (tmp_path / name).write_text(json.dumps(stored(FOLDERS[0] / name) | {"format": 999}))
    with pytest.raises(InputError, match="999"):
        read(tmp_path)
