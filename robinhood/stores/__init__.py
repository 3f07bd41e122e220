"""Where entries live: in this process, in memcached or in Redis. Internal. A store knows keys and bytes, no more."""
