"""The controller as a process of its own, `robinhood controller`, for the memcached and Redis stores."""
