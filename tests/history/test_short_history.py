import pytest

from tests.history.run import check


@pytest.mark.timeout(600)
def test_no_read_breaks_the_guarantee_under_any_fault(short_dir):
    verdict = check(short_dir, gap_s=0.01)
    assert (verdict.violations, len(verdict.faults), verdict.operations > 1000) == ([], 20, True)
