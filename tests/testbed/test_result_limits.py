from pathlib import Path

import pytest

from robinhood._errors import InputError
from testbed import results

SAMPLE = Path(__file__).parents[1] / "formats/v1/result.json"


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_VALUES", "MAX_TEXTS_AND_LISTS"])
def test_a_result_over_a_limit_is_refused(monkeypatch, limit):
    monkeypatch.setattr(results, limit, 50)
    with pytest.raises(InputError, match="the limit of 50"):
        results.load_result(SAMPLE)


def test_a_number_that_would_overflow_is_refused(tmp_path):
    (tmp_path / "result.json").write_bytes(SAMPLE.read_bytes().replace(b'"requests":', b'"requests":' + b"9" * 400))
    with pytest.raises(InputError, match="64 bits"):
        results.load_result(tmp_path)
