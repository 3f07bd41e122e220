import pytest

from tests.history.run import check


@pytest.mark.timeout(600)
def test_no_read_breaks_the_guarantee_under_any_fault(short_dir):
    verdict = check(short_dir, gap_s=0.01)
    assert (verdict.violations, len(verdict.faults), verdict.operations > 1000) == ([], 20, True)


@pytest.mark.timeout(600)
@pytest.mark.parametrize(("central", "faults"), [("redis", 8), ("sentinel", 7), ("cluster", 7), ("redundant", 6)])
def test_nor_under_any_fault_of_a_central_cache(short_dir, central, faults):
    verdict = check(short_dir, gap_s=0.01, stores=["memory", "shm"], central=central)
    assert (verdict.violations, len(verdict.faults), verdict.operations > 1000) == ([], faults, True)
