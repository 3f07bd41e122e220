"""Where entries live: in this process, in memcached or in Redis. A store knows keys and bytes, no more."""
