"""The controller as a thread of the application, for the `memory` store."""
