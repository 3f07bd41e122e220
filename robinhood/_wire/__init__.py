"""The messages that processes exchange and the files that they write, each with a version."""
