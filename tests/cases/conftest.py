import pytest
from fieldplan.cases import run_case


@pytest.fixture
def ours(tmp_path):
    """Runs a case into `tmp_path`, and gives our own value of each figure."""

    def run(name, **options):
        return {key: figure["ours"] for key, figure in run_case(name, tmp_path, **options).items()}

    return run
