"""The write path: sets, deletes and tag invalidations, and the stream that carries them to other app servers."""
