import pytest
from fieldplan.cases import run_case

TRUTH = {"B1": 0.3, "B2": 0.5, "sigma": 0.3, "lifetime": 3}


@pytest.mark.parametrize("quick", [True, pytest.param(False, marks=pytest.mark.full_size)])
def test_the_case(tmp_path, quick):
    ours = {k: v["ours"] for k, v in run_case("dispersal", tmp_path, quick=quick).items()}
    assert all((tmp_path / f"figure{number}.png").stat().st_size for number in range(1, 6))
    for run in "locations", "counts", "locations_nine":
        assert ours[f"{run}_failed"] == 0
        for name, truth in TRUTH.items():
            assert ours[f"{run}_mean_{name}"] == pytest.approx(truth, rel=0.06 if quick else 0.03)
            ratio = ours[f"{run}_sd_{name}"] / ours[f"{run}_sandwich_{name}"]
            # Nine counts give a skewed lifetime, which large-sample errors understate.
            if (run, name) != ("counts", "lifetime"):
                assert ratio == pytest.approx(1, abs=0.5 if quick else 0.1)
    assert (ours["three_counts_rank"], ours["three_counts_identifiable"]) == (3, False)
    assert (ours["nine_counts_rank"], ours["nine_counts_identifiable"]) == (4, True)
    assert 1 < ours["summed_windows_gain"] < ours["optimal_windows_gain"]
    assert ours["optimal_windows_gain"] < ours["summed_windows_promised_gain"]
    assert ours["practical_range_damped"] == pytest.approx(ours["practical_range_fractional"], 0.02)
    assert ours["bistable_contrast_fast"] > 2
