# Prometheus rules, for `rule_files` or as the `spec` of a PrometheusRule. They need no Kubernetes.
# Every RBC server sees the whole fleet, so their figures are combined with max, never sum.
groups:
  - name: robinhood-latency
    rules:
      - alert: RobinHoodSloViolated
        expr: max by (app) (robinhood_fleet_p99_seconds) > max by (app) (robinhood_fleet_slo_seconds)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.app }} has a P99 of {{ $value | humanizeDuration }}, over its SLO"
          description: The RBC server's page shows which backend blocks the slow requests.
      - alert: RobinHoodMemoryDoesNotHelp
        expr: >
          max by (app, backend) (robinhood_fleet_memory_futile) >= 0.5
          and max by (app, backend) (robinhood_fleet_rbc_share) >= 0.3
          unless on (app) max by (app) (robinhood_fleet_p99_seconds) <= max by (app) (robinhood_fleet_slo_seconds)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} blocks the slow requests of {{ $labels.app }}, and memory does not help"
          description: Give the backend more capacity, or route around its slow replicas.
  - name: robinhood-app-servers
    rules:
      - alert: RobinHoodPartitionDown
        expr: robinhood_partition_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Partition {{ $labels.partition }} on {{ $labels.instance }} does not answer"
          description: Its queries may all go to the backend. `robinhood status` gives the cause.
      - alert: RobinHoodPartitionRestarting
        # An out-of-memory kill ends the whole container, and the controller's count with it. Such kills are further
        # apart, since the cache has to fill again each time.
        expr: >
          increase(robinhood_partition_restarts_total[15m]) > 2
          or changes(robinhood_process_start_time_seconds[1h]) > 2
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ with $labels.partition }}Partition {{ . }}{{ else }}The controller{{ end }}
            on {{ $labels.instance }} keeps restarting
          description: Each restart empties it. Check that the memory limit covers the budget and the overhead.
      - alert: RobinHoodCacheErrors
        expr: >
          rate(robinhood_cache_errors_total[5m])
          > 0.01 * (rate(robinhood_cache_hits_total[5m]) + rate(robinhood_cache_misses_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of cache operations for {{ $labels.backend }} fail on {{ $labels.instance }}"
          description: Requests still succeed, but the backend takes the load.
      - alert: RobinHoodReportsDropped
        expr: rate(robinhood_dropped_reports_total[5m]) > 0.01 * rate(robinhood_requests_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Workers on {{ $labels.instance }} drop over 1% of their reports"
          description: The controller does not keep up with them. Check its CPU.
  - name: robinhood-rbc-server
    rules:
      - alert: RobinHoodRbcServerUnreachable
        expr: robinhood_rbc_server_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The controller on {{ $labels.instance }} reaches no RBC server"
          description: It steers by its own host's requests meanwhile. Its log gives the cause.
      - alert: RobinHoodRbcServerRefusing
        expr: rate(robinhood_rbc_server_refusals_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses messages: {{ $labels.cause }}"
          description: The log of the controller that sends them gives the details.
      - alert: RobinHoodAppServerSetApart
        expr: max by (app, server) (robinhood_fleet_set_apart) == 1
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.server }} has most of the requests, or of the slow requests, of {{ $labels.app }}"
          description: The other app servers get counts without it. Check that host and the load balancer.
