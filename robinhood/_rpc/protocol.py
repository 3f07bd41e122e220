"""The methods' names, and the limits that a server enforces and a client stays within."""

from robinhood._rpc import rbc_pb2

SERVICE = rbc_pb2.DESCRIPTOR.services_by_name["Rbc"].full_name
REPORT, GET_COUNTS, WATCH_ROUTES = "Report", "GetCounts", "WatchRoutes"

MAX_MESSAGE_BYTES = 8 * 2**20
MAX_BATCH_REPORTS = 2**17
MAX_SAMPLE_SHIFT = 20
MAX_BATCH_TIMELINES = 32
MAX_TIMELINE_QUERIES = 256
MAX_QUERY_KEYS = 8
MAX_BATCH_ROUTING_BYTES = 2 * 2**20
MAX_BATCH_ROUTING_PAYLOADS = 1024
# Endpoints and reasons.
MAX_TEXT_CHARS = 512
MAX_INTERVAL_S = 86400.0

# A client pings this often, and gives up on a connection whose ping goes unanswered for as long.
KEEPALIVE_MS = 10_000
