"""Subcommands of `robinhood`. Each imports its heavy parts only when it runs, so that `--help` needs no extra."""
