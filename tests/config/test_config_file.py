import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood._config import load_config
from robinhood._errors import ConfigError
from robinhood._units import MB, format_size, parse_duration, parse_share, parse_size

SAMPLE = """
memory = "512MB"
store = "memcached"
policy = "robinhood"
slo = "150ms"
interval = "5s"
rbc_server = "127.0.0.1:7400"

[backends.catalog]
ttl = "2min"
min_memory = "64MB"
[backends."Café-Ads"]
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **environ):
        (tmp_path / "robinhood.toml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "robinhood.toml", environ)

    return load


def test_human_units_become_bytes_and_seconds(load):
    config = load(SAMPLE)
    assert (config.budget_bytes, config.slo_s, config.interval_s) == (512 * MB, 0.15, 5)
    assert config.rbc_servers == ("127.0.0.1:7400",)
    assert (config.backends["catalog"].ttl_s, config.backends["catalog"].min_bytes) == (120, 64 * MB)
    assert list(config.backends) == ["catalog", "Café-Ads"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_the_way_a_file_was_saved_makes_no_difference(load, encoding):
    retyped = SAMPLE.replace("\n", "\r\n").replace('store = "memcached"', 'Store = "Memcached"').replace("MB", " mb")
    assert load(retyped, encoding) == load(SAMPLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('memroy = "1GB"', "memroy: unknown key; did you mean 'memory'"),
        (SAMPLE + "min_memroy = 1", "backends.Café-Ads.min_memroy: unknown key; did you mean 'min_memory'"),
        (SAMPLE.replace('"robinhood"', '"robinhod"'), "policy: unknown value 'robinhod'; did you mean 'robinhood'"),
        (SAMPLE.replace('"memcached"', '"memcache"'), "store: .* did you mean 'memcached'"),
        (SAMPLE.replace("512MB", "lots"), "memory: expected a size"),
        (SAMPLE.replace('"5s"', "-5"), "interval: expected a duration"),
        (SAMPLE.replace(":7400", ""), 'rbc_server: expected "host:port"'),
        (SAMPLE + 'min_memory = "2GB"\nmax_memory = "1GB"', "backends.Café-Ads: min_memory.* rising order"),
        (SAMPLE + 'interval = "1s"', "backends.Café-Ads.interval: unknown key; .* above the first table"),
        ("band = [99.5, 98.5]" + SAMPLE, "band: expected two rising percentiles"),
        ("version = 2\nnovelty = true" + SAMPLE, "version: this release reads version 1"),
        ('Memory = "1GB"' + SAMPLE, "memory: given twice"),
        ('memory = "1GB"\nbackends = ["a"]', "backends: expected a table"),
        ("memory = 512", 'memory: 512 bytes .* such as "512MB"'),
        ("memory = 512MB", "not valid TOML.*line 1"),
        ("", "memory: give the budget"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_cure(load, text, message):
    with pytest.raises(ConfigError, match=rf"robinhood\.toml: {message}"):
        load(text)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.toml: No such file"):
        load_config(tmp_path / "absent.toml")


def test_the_environment_overrides_the_file(load):
    config = load(
        SAMPLE + "[backends.User-Profiles]",
        ROBINHOOD_MEMORY="1GB",
        ROBINHOOD_RBC_SERVER='["a:1", "[::1]:2"]',
        ROBINHOOD_BACKENDS__USER_PROFILES__TTL="90",
        ROBINHOOD_PORT="tcp://set-by-kubernetes:80",
    )
    assert config.budget_bytes == 1024 * MB
    assert config.rbc_servers == ("a:1", "[::1]:2")
    assert config.backends["User-Profiles"].ttl_s == 90


@pytest.mark.parametrize(
    "name", ["VERSION", "VERSIONS", "REVISION", "IMAGE", "TAG", "RBC_NAME", "RBC_SERVER_PORT", "APP_SERVICE_HOST"]
)
def test_variables_that_a_build_or_a_cluster_sets_are_not_settings(load, name):
    assert load(SAMPLE, **{f"ROBINHOOD_{name}": "0.1.0"}) == load(SAMPLE)


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        ("ROBINHOOD_SLO", r"\$ROBINHOOD_SLO: slo: expected a duration"),
        ("ROBINHOOD_MEMROY", r"\$ROBINHOOD_MEMROY: memroy: unknown key; did you mean 'memory'"),
    ],
)
def test_a_mistake_in_the_environment_names_the_variable(load, variable, message):
    with pytest.raises(ConfigError, match=message):
        load(SAMPLE, **{variable: "soon"})


def test_each_file_has_its_own_runtime_folder_however_it_is_named(load, tmp_path, monkeypatch):
    config = load(SAMPLE)
    (tmp_path / "other.toml").write_text(SAMPLE)
    monkeypatch.chdir(tmp_path)
    assert load_config("robinhood.toml", {}).runtime_dir == config.runtime_dir
    assert load_config("other.toml", {}).runtime_dir != config.runtime_dir


@given(st.integers(0, 2**45))
def test_a_printed_size_reads_back(size):
    assert parse_size(format_size(size)) == pytest.approx(size, rel=0.05)


@pytest.mark.parametrize("parse", [parse_size, parse_duration, parse_share])
@pytest.mark.parametrize("value", [True, None, "", "1,5s", "nan", float("inf"), -1, "1 parsec", [1], 10**400])
def test_nonsense_is_no_quantity(parse, value):
    with pytest.raises(ValueError, match="expected a"):
        parse(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("memory = " + "9" * 5000, "256 characters"),
        ("memory = 0x" + "f" * 5000, "256 characters"),
        ("tax = 0." + "1_" * 5000 + "1", "256 characters"),
        ("a." * 30_000 + "a = 1", "16 parts"),
        ("[[" + "'a' . " * 99 + '"a"]]', "16 parts"),
        ('x = """\\""""\n' + "a." * 99 + "a = 1", r"16 parts \(at line 2"),
        ("x = {" + "a." * 99 + "a = 1}", "16 parts"),
        ("x = " + "[" * 5000, "nested deeper"),
        ("x = [" + "{}," * 250_000 + "]", "250,000 keys"),
        ('memory = "' + "9" * 50_000 + ' a b"', "expected a size"),
        ("a " * 99, "not valid TOML"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_over_a_limit_is_refused_in_a_few_lines(load, text, message):
    with pytest.raises(ConfigError, match=message) as raised:
        load(text)
    assert len(str(raised.value)) < 2000


@pytest.mark.parametrize(
    "environ",
    [
        {"ROBINHOOD_BAND": f"[{'9' * 5000}]"},
        {"ROBINHOOD_BAND": "[" * 5000 + "]" * 5000},
        {"ROBINHOOD_BACKENDS" + "__A" * 5000: "1"},
    ],
)
def test_the_environment_has_the_same_limits(load, environ):
    with pytest.raises(ConfigError, match=r"\$ROBINHOOD_BA.* the limit of"):
        load(SAMPLE, **environ)


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_strings_and_comments_may_hold_anything(load, quote):
    text = "a." * 99 + "[" * 99 + "#" + "9" * 999
    assert load(f"# it's {text}\nclient.secret = {quote}{text}{quote}{SAMPLE}").client.secret == text


@pytest.mark.parametrize(
    "line",
    [
        "invalidation = URL",
        "invalidation.redis = [URL]",
        "invalidation.redis = {url = URL}",
        "invalidation.backlog = URL",
        "backends.ads.address = URL",
        "backends.ads.address = ':hunter2@host:6379'",
        "backends.ads.address = 'host/0?password=hunter2'",
        "backends.ads.partition = 'redis://:hunter2" + "x" * 300 + "@host'",
        "backends.URL.ttl = -1",
        "rbc_server = ['a:1', URL]",
        "store = URL",
        "version = [URL]",
        "URL = 1",
        "[URL]\n[URL]",
        "invalidation.redis = redis://:hunter2@host",
        "routing.components.db = {replicas = {a = 'x'}, primary = URL}",
        "routing.components.db = {replicas = {URL = 'x'}, primary = 'b'}",
        "routing.components.db.replicas.a.address = [URL]",
        "client = 'hunter2'",
        "client = [{secret = 'hunter2'}]",
        "client.secret = ['hunter2']",
        "client.secret = hunter2",
        "client.secret = 'hunter2",
        "slo = {Secret = 'hunter2'}",
    ],
    ids=lambda line: line[:60],
)
def test_no_error_shows_a_secret(load, line):
    with pytest.raises(ConfigError) as raised:
        load('memory = "1GB"\n' + line.replace("URL", """ "redis://:hunter2'@/ hunter2@host" """))
    assert "hunter2" not in str(raised.value)
    assert (raised.value.__cause__, raised.value.__context__) == (None, None)


@pytest.mark.parametrize("variable", ["INVALIDATION", "CLIENT", "RBC_SERVER", "BACKENDS__ADS__ADDRESS"])
@pytest.mark.parametrize("text", ["redis://:hunter2@host", "[redis://:hunter2@host]"])
def test_no_error_shows_a_secret_from_the_environment(load, variable, text):
    with pytest.raises(ConfigError, match=variable) as raised:
        load(SAMPLE, **{f"ROBINHOOD_{variable}": text})
    assert "hunter2" not in str(raised.value)
    assert raised.value.__context__ is None


def test_a_hidden_value_still_gets_its_own_message(load):
    with pytest.raises(ConfigError, match=r"""ads\.address: expected "host:port" .* got 'redis://\*\*\*'"""):
        load('memory = "1GB"\nbackends.ads.address = "redis://:hunter2@host"')
