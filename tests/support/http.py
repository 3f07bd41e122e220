"""An HTTP client that the threads of a test can share."""

import httpx


def client_for_threads(base_url):
    """It keeps no connection idle. httpcore may close an idle one just as another thread takes it."""
    return httpx.Client(base_url=base_url, headers={"Connection": "close"}, timeout=60, trust_env=False)
