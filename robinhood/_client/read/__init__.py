"""The read path after the plain hits: checking entries, single-flight, calling a loader, and background refresh."""
