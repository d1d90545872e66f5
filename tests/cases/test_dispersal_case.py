import pytest

TRUTH = {"B1": 0.3, "B2": 0.5, "sigma": 0.3, "lifetime": 3}


@pytest.mark.parametrize("quick", [True, pytest.param(False, marks=pytest.mark.full_size)])
def test_the_case(ours, tmp_path, quick):
    found = ours("dispersal", quick=quick)
    assert all((tmp_path / f"figure{number}.png").stat().st_size for number in range(1, 6))
    for run in "locations", "counts", "locations_nine":
        assert found[f"{run}_failed"] == 0
        for name, truth in TRUTH.items():
            assert found[f"{run}_mean_{name}"] == pytest.approx(truth, rel=0.06 if quick else 0.03)
            ratio = found[f"{run}_sd_{name}"] / found[f"{run}_sandwich_{name}"]
            # Nine counts give a skewed lifetime, which large-sample errors understate.
            if (run, name) != ("counts", "lifetime"):
                assert ratio == pytest.approx(1, abs=0.5 if quick else 0.1)
    assert (found["three_counts_rank"], found["three_counts_identifiable"]) == (3, False)
    assert (found["nine_counts_rank"], found["nine_counts_identifiable"]) == (4, True)
    assert 1 < found["summed_windows_gain"] < found["optimal_windows_gain"]
    assert found["optimal_windows_gain"] < found["summed_windows_promised_gain"]
    assert found["practical_range_damped"] == pytest.approx(
        found["practical_range_fractional"], 0.02
    )
    assert found["bistable_contrast_fast"] > 2
