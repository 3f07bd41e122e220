# For `promtool test rules`.
rule_files: [../../k8s/alerts.yaml]
tests:
  - name: a healthy fleet, in which memory is futile for a backend but the SLO holds
    interval: 1m
    input_series:
      - {series: 'robinhood_fleet_p99_seconds{app="shop"}', values: 0.1x20}
      - {series: 'robinhood_fleet_slo_seconds{app="shop"}', values: 0.15x20}
      - {series: 'robinhood_fleet_memory_futile{app="shop", backend="ads"}', values: 1x20}
      - {series: 'robinhood_fleet_rbc_share{app="shop", backend="ads"}', values: 0.9x20}
      - {series: robinhood_partition_up, values: 1x20}
      - {series: robinhood_partition_restarts_total, values: 0x10 1x10}
      - {series: robinhood_cache_errors_total, values: 0+1x20}
      - {series: robinhood_cache_hits_total, values: 0+900x20}
      - {series: robinhood_cache_misses_total, values: 0+100x20}
      - {series: robinhood_dropped_reports_total, values: 5x20}
      - {series: robinhood_requests_total, values: 0+100x20}
      - {series: robinhood_rbc_server_connected, values: 1x20}
      - {series: robinhood_rbc_server_refusals_total, values: 3x20}
    alert_rule_test:
      - {alertname: RobinHoodMemoryDoesNotHelp, eval_time: 20m, exp_alerts: []}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 20m, exp_samples: []}
  - name: everything is wrong, and two servers say so
    interval: 1m
    input_series:
      - {series: 'robinhood_fleet_p99_seconds{app="shop", instance="a"}', values: 0.4x20}
      - {series: 'robinhood_fleet_p99_seconds{app="shop", instance="b"}', values: 0.4x20}
      - {series: 'robinhood_fleet_slo_seconds{app="shop", instance="a"}', values: 0.15x20}
      - {series: 'robinhood_fleet_memory_futile{app="shop", backend="ads"}', values: 1x20}
      - {series: 'robinhood_fleet_rbc_share{app="shop", backend="ads"}', values: 0.9x20}
      - {series: 'robinhood_fleet_set_apart{app="shop", server="web-1"}', values: 1x20}
      - {series: robinhood_partition_up, values: 0x20}
      - {series: robinhood_partition_restarts_total, values: 0+1x20}
      - {series: robinhood_cache_errors_total, values: 0+100x20}
      - {series: robinhood_cache_hits_total, values: 0x20}
      - {series: robinhood_cache_misses_total, values: 0+100x20}
      - {series: robinhood_dropped_reports_total, values: 0+50x20}
      - {series: robinhood_requests_total, values: 0+100x20}
      - {series: robinhood_rbc_server_connected, values: 0x20}
      - {series: robinhood_rbc_server_refusals_total, values: 0+1x20}
    alert_rule_test:
      - alertname: RobinHoodSloViolated
        eval_time: 20m
        exp_alerts:
          - exp_labels: {app: shop, severity: critical}
            exp_annotations:
              summary: shop has a P99 of 400ms, over its SLO
              description: The RBC server's page shows which backend blocks the slow requests.
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="RobinHoodSloViolated"}', value: 1}
          - {labels: '{alertname="RobinHoodMemoryDoesNotHelp"}', value: 1}
          - {labels: '{alertname="RobinHoodPartitionDown"}', value: 1}
          - {labels: '{alertname="RobinHoodPartitionRestarting"}', value: 1}
          - {labels: '{alertname="RobinHoodCacheErrors"}', value: 1}
          - {labels: '{alertname="RobinHoodReportsDropped"}', value: 1}
          - {labels: '{alertname="RobinHoodRbcServerUnreachable"}', value: 1}
          - {labels: '{alertname="RobinHoodRbcServerRefusing"}', value: 1}
          - {labels: '{alertname="RobinHoodAppServerSetApart"}', value: 1}
  - name: one sidecar is killed every quarter of an hour, another is restarted once, and a partition crashes
    interval: 1m
    input_series:
      - {series: 'robinhood_process_start_time_seconds{instance="a"}', values: 1x14 900x14 1800x14 2700x14}
      - {series: 'robinhood_partition_restarts_total{instance="a", partition="ads"}', values: 0x59}
      - {series: 'robinhood_process_start_time_seconds{instance="b"}', values: 1x29 1800x29}
      - {series: 'robinhood_partition_restarts_total{instance="c", partition="ads"}', values: 0+1x59}
    alert_rule_test:
      - alertname: RobinHoodPartitionRestarting
        eval_time: 50m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations:
              summary: The controller on a keeps restarting
              description: &emptied Each restart empties it. Check that the memory limit covers the budget and the overhead.
          - exp_labels: {instance: c, partition: ads, severity: warning}
            exp_annotations: {summary: Partition ads on c keeps restarting, description: *emptied}
