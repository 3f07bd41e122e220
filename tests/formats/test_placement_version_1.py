"""The input of `robinhood place`, and version 1 of its JSON. The samples never change."""

import json
from pathlib import Path

from testbed.commands.place import place

SAMPLES = Path(__file__).with_name("placement_v1")


def test_the_same_sites_give_the_same_fields(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    place(SAMPLES / "sites.csv", out=Path("out"))
    written, frozen = (json.loads((folder / "placement.json").read_text()) for folder in (Path("out"), SAMPLES))
    assert written.items() >= frozen.items()
