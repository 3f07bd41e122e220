from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Sender(_message.Message):
    __slots__ = ("app", "server_id", "interval_s", "band_low", "band_high", "slo_ms")
    APP_FIELD_NUMBER: _ClassVar[int]
    SERVER_ID_FIELD_NUMBER: _ClassVar[int]
    INTERVAL_S_FIELD_NUMBER: _ClassVar[int]
    BAND_LOW_FIELD_NUMBER: _ClassVar[int]
    BAND_HIGH_FIELD_NUMBER: _ClassVar[int]
    SLO_MS_FIELD_NUMBER: _ClassVar[int]
    app: str
    server_id: str
    interval_s: float
    band_low: float
    band_high: float
    slo_ms: float
    def __init__(self, app: _Optional[str] = ..., server_id: _Optional[str] = ..., interval_s: _Optional[float] = ..., band_low: _Optional[float] = ..., band_high: _Optional[float] = ..., slo_ms: _Optional[float] = ...) -> None: ...

class Update(_message.Message):
    __slots__ = ("batch", "status")
    BATCH_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    batch: Batch
    status: Status
    def __init__(self, batch: _Optional[_Union[Batch, _Mapping]] = ..., status: _Optional[_Union[Status, _Mapping]] = ...) -> None: ...

class Batch(_message.Message):
    __slots__ = ("sender", "backends", "reports", "sample_shift", "traffic", "timelines", "routing", "dropped")
    SENDER_FIELD_NUMBER: _ClassVar[int]
    BACKENDS_FIELD_NUMBER: _ClassVar[int]
    REPORTS_FIELD_NUMBER: _ClassVar[int]
    SAMPLE_SHIFT_FIELD_NUMBER: _ClassVar[int]
    TRAFFIC_FIELD_NUMBER: _ClassVar[int]
    TIMELINES_FIELD_NUMBER: _ClassVar[int]
    ROUTING_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FIELD_NUMBER: _ClassVar[int]
    sender: Sender
    backends: _containers.RepeatedScalarFieldContainer[str]
    reports: bytes
    sample_shift: int
    traffic: _containers.RepeatedCompositeFieldContainer[Traffic]
    timelines: _containers.RepeatedCompositeFieldContainer[Timeline]
    routing: _containers.RepeatedScalarFieldContainer[bytes]
    dropped: int
    def __init__(self, sender: _Optional[_Union[Sender, _Mapping]] = ..., backends: _Optional[_Iterable[str]] = ..., reports: _Optional[bytes] = ..., sample_shift: _Optional[int] = ..., traffic: _Optional[_Iterable[_Union[Traffic, _Mapping]]] = ..., timelines: _Optional[_Iterable[_Union[Timeline, _Mapping]]] = ..., routing: _Optional[_Iterable[bytes]] = ..., dropped: _Optional[int] = ...) -> None: ...

class Receipt(_message.Message):
    __slots__ = ("sample_shift", "refusal")
    SAMPLE_SHIFT_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    sample_shift: int
    refusal: str
    def __init__(self, sample_shift: _Optional[int] = ..., refusal: _Optional[str] = ...) -> None: ...

class Traffic(_message.Message):
    __slots__ = ("backend", "hits", "misses", "shadow_hits", "errors", "loads")
    BACKEND_FIELD_NUMBER: _ClassVar[int]
    HITS_FIELD_NUMBER: _ClassVar[int]
    MISSES_FIELD_NUMBER: _ClassVar[int]
    SHADOW_HITS_FIELD_NUMBER: _ClassVar[int]
    ERRORS_FIELD_NUMBER: _ClassVar[int]
    LOADS_FIELD_NUMBER: _ClassVar[int]
    backend: str
    hits: int
    misses: int
    shadow_hits: int
    errors: int
    loads: bytes
    def __init__(self, backend: _Optional[str] = ..., hits: _Optional[int] = ..., misses: _Optional[int] = ..., shadow_hits: _Optional[int] = ..., errors: _Optional[int] = ..., loads: _Optional[bytes] = ...) -> None: ...

class Timeline(_message.Message):
    __slots__ = ("reason", "endpoint", "start_unix_us", "duration_us", "blamed", "queries")
    REASON_FIELD_NUMBER: _ClassVar[int]
    ENDPOINT_FIELD_NUMBER: _ClassVar[int]
    START_UNIX_US_FIELD_NUMBER: _ClassVar[int]
    DURATION_US_FIELD_NUMBER: _ClassVar[int]
    BLAMED_FIELD_NUMBER: _ClassVar[int]
    QUERIES_FIELD_NUMBER: _ClassVar[int]
    reason: str
    endpoint: str
    start_unix_us: int
    duration_us: int
    blamed: str
    queries: _containers.RepeatedCompositeFieldContainer[Query]
    def __init__(self, reason: _Optional[str] = ..., endpoint: _Optional[str] = ..., start_unix_us: _Optional[int] = ..., duration_us: _Optional[int] = ..., blamed: _Optional[str] = ..., queries: _Optional[_Iterable[_Union[Query, _Mapping]]] = ...) -> None: ...

class Query(_message.Message):
    __slots__ = ("backend", "start_us", "duration_us", "hits", "misses", "key_hashes")
    BACKEND_FIELD_NUMBER: _ClassVar[int]
    START_US_FIELD_NUMBER: _ClassVar[int]
    DURATION_US_FIELD_NUMBER: _ClassVar[int]
    HITS_FIELD_NUMBER: _ClassVar[int]
    MISSES_FIELD_NUMBER: _ClassVar[int]
    KEY_HASHES_FIELD_NUMBER: _ClassVar[int]
    backend: str
    start_us: int
    duration_us: int
    hits: int
    misses: int
    key_hashes: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, backend: _Optional[str] = ..., start_us: _Optional[int] = ..., duration_us: _Optional[int] = ..., hits: _Optional[int] = ..., misses: _Optional[int] = ..., key_hashes: _Optional[_Iterable[int]] = ...) -> None: ...

class CountsRequest(_message.Message):
    __slots__ = ("sender", "with_routes")
    SENDER_FIELD_NUMBER: _ClassVar[int]
    WITH_ROUTES_FIELD_NUMBER: _ClassVar[int]
    sender: Sender
    with_routes: bool
    def __init__(self, sender: _Optional[_Union[Sender, _Mapping]] = ..., with_routes: bool = ...) -> None: ...

class Counts(_message.Message):
    __slots__ = ("requests", "window_s", "p50_ms", "p99_ms", "blocking", "traffic", "routes")
    class BlockingEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    REQUESTS_FIELD_NUMBER: _ClassVar[int]
    WINDOW_S_FIELD_NUMBER: _ClassVar[int]
    P50_MS_FIELD_NUMBER: _ClassVar[int]
    P99_MS_FIELD_NUMBER: _ClassVar[int]
    BLOCKING_FIELD_NUMBER: _ClassVar[int]
    TRAFFIC_FIELD_NUMBER: _ClassVar[int]
    ROUTES_FIELD_NUMBER: _ClassVar[int]
    requests: int
    window_s: float
    p50_ms: float
    p99_ms: float
    blocking: _containers.ScalarMap[str, int]
    traffic: _containers.RepeatedCompositeFieldContainer[Traffic]
    routes: Routes
    def __init__(self, requests: _Optional[int] = ..., window_s: _Optional[float] = ..., p50_ms: _Optional[float] = ..., p99_ms: _Optional[float] = ..., blocking: _Optional[_Mapping[str, int]] = ..., traffic: _Optional[_Iterable[_Union[Traffic, _Mapping]]] = ..., routes: _Optional[_Union[Routes, _Mapping]] = ...) -> None: ...

class Routes(_message.Message):
    __slots__ = ("plan",)
    PLAN_FIELD_NUMBER: _ClassVar[int]
    plan: bytes
    def __init__(self, plan: _Optional[bytes] = ...) -> None: ...

class Status(_message.Message):
    __slots__ = ("sender", "policy", "observing", "partitions", "reason", "moved_bytes", "stale_if_slow")
    SENDER_FIELD_NUMBER: _ClassVar[int]
    POLICY_FIELD_NUMBER: _ClassVar[int]
    OBSERVING_FIELD_NUMBER: _ClassVar[int]
    PARTITIONS_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    MOVED_BYTES_FIELD_NUMBER: _ClassVar[int]
    STALE_IF_SLOW_FIELD_NUMBER: _ClassVar[int]
    sender: Sender
    policy: str
    observing: bool
    partitions: _containers.RepeatedCompositeFieldContainer[Partition]
    reason: str
    moved_bytes: int
    stale_if_slow: _containers.RepeatedCompositeFieldContainer[StaleServing]
    def __init__(self, sender: _Optional[_Union[Sender, _Mapping]] = ..., policy: _Optional[str] = ..., observing: bool = ..., partitions: _Optional[_Iterable[_Union[Partition, _Mapping]]] = ..., reason: _Optional[str] = ..., moved_bytes: _Optional[int] = ..., stale_if_slow: _Optional[_Iterable[_Union[StaleServing, _Mapping]]] = ...) -> None: ...

class StaleServing(_message.Message):
    __slots__ = ("backend", "reload_share", "served_per_s", "past_ttl_s")
    BACKEND_FIELD_NUMBER: _ClassVar[int]
    RELOAD_SHARE_FIELD_NUMBER: _ClassVar[int]
    SERVED_PER_S_FIELD_NUMBER: _ClassVar[int]
    PAST_TTL_S_FIELD_NUMBER: _ClassVar[int]
    backend: str
    reload_share: float
    served_per_s: float
    past_ttl_s: float
    def __init__(self, backend: _Optional[str] = ..., reload_share: _Optional[float] = ..., served_per_s: _Optional[float] = ..., past_ttl_s: _Optional[float] = ...) -> None: ...

class Partition(_message.Message):
    __slots__ = ("name", "backends", "limit_bytes", "used_bytes", "target_bytes", "futile")
    NAME_FIELD_NUMBER: _ClassVar[int]
    BACKENDS_FIELD_NUMBER: _ClassVar[int]
    LIMIT_BYTES_FIELD_NUMBER: _ClassVar[int]
    USED_BYTES_FIELD_NUMBER: _ClassVar[int]
    TARGET_BYTES_FIELD_NUMBER: _ClassVar[int]
    FUTILE_FIELD_NUMBER: _ClassVar[int]
    name: str
    backends: _containers.RepeatedScalarFieldContainer[str]
    limit_bytes: int
    used_bytes: int
    target_bytes: int
    futile: bool
    def __init__(self, name: _Optional[str] = ..., backends: _Optional[_Iterable[str]] = ..., limit_bytes: _Optional[int] = ..., used_bytes: _Optional[int] = ..., target_bytes: _Optional[int] = ..., futile: bool = ...) -> None: ...
