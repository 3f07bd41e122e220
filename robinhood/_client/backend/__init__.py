"""What reads and writes share: each backend's partition and loads under way, and the context of all backends."""
