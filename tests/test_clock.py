import pytest

from robinhood import _clock


@pytest.fixture
def clocks(monkeypatch):
    clocks = {"system": 1000.0, "steady": 10.0}
    monkeypatch.setattr(_clock, "time", lambda: clocks["system"])
    monkeypatch.setattr(_clock, "monotonic", lambda: clocks["steady"])
    monkeypatch.setattr(_clock, "state", (990.0, 0.0))
    return clocks


def test_it_follows_steps_forward_and_not_back(clocks):
    readings = []
    for step_s in (0, -600, 100, -0.5):
        clocks["system"] += step_s + 1
        clocks["steady"] += 1
        readings.append(_clock.now())
    assert (readings, _clock.lead()) == ([1001, 1002, 1103, 1104], 600.5)


def test_a_pause_between_its_two_readings_is_no_step(clocks, monkeypatch):
    def paused():
        system_s = clocks["system"]
        clocks["system"], clocks["steady"] = system_s + 5, clocks["steady"] + 5
        return system_s

    monkeypatch.setattr(_clock, "time", paused)
    assert [_clock.now(), _clock.lead()] == [1005, 0]
