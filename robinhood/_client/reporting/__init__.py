"""What a worker measures for its controller: requests and their waits, counters, and timelines of slow requests."""
