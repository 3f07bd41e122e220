"""The protocol between controllers and the RBC server. `messages` is the only module here that a worker may import."""
