"""Planning how calls are split between replicas, from measurements. Nothing here does I/O or reads a clock."""
