import pytest

from tests.support.spans import analysis_of, save, zipkin


@pytest.fixture(scope="session")
def analyse(tmp_path_factory):
    """The findings for some spans, after any number of `--what-if` changes."""
    path = tmp_path_factory.mktemp("spans") / "spans.json"
    return lambda spans, *what_if: analysis_of(save(path, zipkin(spans)), what_if=what_if).findings()
