# For `promtool test rules`: all is well for ten minutes, and then it is not.
rule_files: [../../deploy/alerts.yml]
tests:
  - interval: 30s
    input_series:
      - { series: 'attp_store_up{instance="a"}', values: 1x20 0x20 }
      - { series: 'attp_frozen{instance="a"}', values: 0x20 1x20 }
      - { series: 'attp_requests_shed_total{instance="a", limit="max_requests"}', values: 7x20 7+50x20 }
      - { series: 'attp_requests_total{instance="a", status="500"}', values: _x20 1x20 }
      - { series: 'attp_stopped_agents{instance="a"}', values: 50x20 90x20 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 9m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 16m
        exp_samples:
          - { labels: '{alertname="AttpStoreDown"}', value: 1 }
          - { labels: '{alertname="AttpFrozen"}', value: 1 }
          - { labels: '{alertname="AttpShedding"}', value: 1 }
          - { labels: '{alertname="AttpInternalErrors"}', value: 1 }
          - { labels: '{alertname="AttpManyAgentsStopped"}', value: 1 }
