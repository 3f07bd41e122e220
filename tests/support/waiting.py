import time


def eventually(check, timeout_s=20.0):
    """Poll until `check` returns something true, and return that. The timeout only bounds a failure."""
    deadline = time.monotonic() + timeout_s
    while not (result := check()):
        assert time.monotonic() < deadline, f"still false after {timeout_s} s: {check}"
        time.sleep(0.02)
    return result
