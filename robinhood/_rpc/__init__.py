"""A controller's gRPC client for the RBC server, and the protocol that they share. Workers never import it."""
