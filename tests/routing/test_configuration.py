import pytest

from robinhood._errors import ConfigError
from robinhood.routing import Router

FILE = """
[routing]
site = "east"

[routing.components.db.replicas]
east = "10.0.0.1:5432"
spare = { address = "10.1.0.1:5432", site = "west" }
"""


def load(tmp_path, text):
    (tmp_path / "robinhood.toml").write_text(text)
    return Router.from_config(tmp_path / "robinhood.toml")


def test_one_file_serves_every_site(tmp_path, monkeypatch):
    assert load(tmp_path, FILE).call("db", lambda replica: replica.address) == "10.0.0.1:5432"
    monkeypatch.setenv("ROBINHOOD_ROUTING__SITE", "west")
    assert load(tmp_path, FILE).call("db", lambda replica: replica.name) == "spare"


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ('memory = "1GB"', "routing: no component is configured"),
        (FILE.replace('site = "east"', ""), "say where this process runs"),
        (FILE.replace("address", "adress"), "db.replicas: spare.adress: unknown key; did you mean 'address'"),
        (FILE.replace('"10.0.0.1:5432"', "5432"), "db.replicas: east: expected an address"),
        (FILE + '[routing.components.db]\nprimary = "eats"', "db: primary: no replica is named 'eats'; did you mean"),
        (FILE + '[routing.components.db]\nhedge = "90%"', "db: hedge: at most 25%"),
        (FILE + "[routing.components.ads]\nreplicas = {}", "ads.replicas: expected a table of 1 to 64 replicas"),
        (FILE.replace("[routing]", '[routing]\nwindow = "1ms"'), "routing: window: must be from 100ms"),
    ],
    ids=range(8),
)
def test_a_mistake_names_the_file_and_the_key(tmp_path, text, problem):
    with pytest.raises(ConfigError, match=f"robinhood.toml: .*{problem}"):
        load(tmp_path, text)


def test_a_site_that_has_no_replica_works_but_may_be_a_typo(tmp_path, caplog):
    router = load(tmp_path, FILE.replace('site = "east"', 'site = "eats"'))
    assert [replica.share for replica in router.stats()["db"].values()] == [0.5, 0.5]
    assert "did you mean 'east'" in caplog.text
