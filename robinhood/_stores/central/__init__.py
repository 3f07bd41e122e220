"""The servers of the central cache. All of this blocks."""
