"""Making one call: picking a replica, then retries, hedges and probes, on threads or with asyncio."""
