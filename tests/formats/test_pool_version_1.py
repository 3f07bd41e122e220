"""A pool and its anchor in version 1 of their layout. The samples never change."""

import lzma
from pathlib import Path

import pytest

from robinhood import Cache, _native
from robinhood._config import build_config, layout
from robinhood._stores.shm import pool
from robinhood._stores.shm.anchor import Anchor
from robinhood._stores.shm.store import owner_id

SAMPLES = Path(__file__).with_name("pool_v1")
BOOT_ID = b"the sample's run"
VALUES = {"small": {"id": 42}, "tagged": [1, 2], "in pieces": bytes(range(256)) * 20, 7: None}


@pytest.mark.parametrize("accelerator", [_native.speedups, None], ids=["accelerated", "python"])
def test_a_pool_opens_whole_and_can_be_changed(pool_dir, monkeypatch, accelerator):
    monkeypatch.setattr(_native, "speedups", accelerator)
    monkeypatch.setattr(pool, "_boot_id", lambda: BOOT_ID)
    settings = {"memory": "1MB", "store": "shm", "app": "shop", "runtime_dir": str(pool_dir)}
    (folder := pool_dir / f"robinhood-{pool_dir.stat().st_uid}-shop-8d9001d32c6a").mkdir(mode=0o700)
    assert layout.runtime_dir(build_config(settings, "test")) == str(folder)
    for sample in SAMPLES.iterdir():
        (folder / sample.stem).touch(mode=0o600)
        (folder / sample.stem).write_bytes(lzma.decompress(sample.read_bytes()))
    assert Anchor(str(folder)).limits() == {owner_id("catalog"): (250_000, 500_000)}
    with Cache(**settings) as cache:
        catalog = cache.backend("catalog")
        assert catalog.get_many([*VALUES, "deleted", "fenced"]) == VALUES
        cache.invalidate_tag("tag")
        assert (catalog.delete("small"), catalog.set(7, "new")) == (True, True)
        assert catalog.get_many(["small", "tagged", 7]) == {7: "new"}
