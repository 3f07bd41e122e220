"""The `robinhood` command, and the subcommands that talk to a controller: `controller`, `status` and `record`."""
