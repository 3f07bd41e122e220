import pytest

from tests.soak.run import soak


@pytest.mark.timeout(600)
def test_every_part_is_killed_and_frozen_under_load_and_no_request_suffers(short_dir):
    failures = [(what, figure) for what, figure, is_good in soak(short_dir, minutes=0) if not is_good]
    assert not failures, "\n".join(log.read_text()[-2000:] for log in short_dir.rglob("worker-*.log"))
