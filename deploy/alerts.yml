# Example alerts for a Prometheus job named attp. docs/monitoring.md explains the metrics.
groups:
  - name: attp
    rules:
      - alert: AttpDown
        expr: up{job="attp"} == 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: AttpStoreDown
        expr: attp_store_up == 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.instance }} cannot use its store, so it allows nothing and can record no kill."

      - alert: AttpStoreFailing
        expr: rate(attp_store_failures_total[2m]) > 0
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: "The store keeps failing some requests of {{ $labels.instance }}. The log has the cause."

      - alert: AttpUnavailable
        expr: sum by (instance) (rate(attp_requests_total{status="503"}[2m])) > 0
        for: 5m
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.instance }} keeps answering 503: its store, signing key or an issuer is away, or it is full."

      - alert: AttpInternalErrors
        # A series appears only with its first request, which increase() would miss.
        expr: |
          increase(attp_requests_total{status="500"}[10m]) > 0
            or (attp_requests_total{status="500"} unless attp_requests_total{status="500"} offset 10m)
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.route }} has answered 500. Search the log for \"request failed\"."

      - alert: AttpShedding
        expr: rate(attp_requests_shed_total[1m]) > 0
        for: 2m
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.instance }} is past {{ $labels.limit }} and turns requests away."

      - alert: AttpNearCapacity
        expr: |
          avg_over_time(attp_requests_in_flight[5m]) > 0.7 * attp_max_requests
            or avg_over_time(attp_connections[5m]) > 0.8 * attp_max_connections
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} is near its limit on requests or connections."

      - alert: AttpSlowDecisions
        expr: |
          histogram_quantile(0.99,
            sum by (instance, le) (rate(attp_request_seconds_bucket{route="/v1/actions"}[5m]))) > 0.25
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "One decision in a hundred takes over 250 ms on {{ $labels.instance }}."

      - alert: AttpMemoryHigh
        # Set this to four fifths of what the process may have.
        expr: process_resident_memory_bytes{job="attp"} > 800e6
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} holds {{ $value | humanize }}B."

      - alert: AttpRestarting
        expr: changes(process_start_time_seconds{job="attp"}[30m]) > 2
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.instance }} keeps restarting."

      - alert: AttpFrozen
        expr: max(attp_frozen) == 1
        labels: { severity: page }
        annotations:
          summary: Every agent is frozen.

      - alert: AttpFreezeVoteWaiting
        expr: max(attp_freeze_pending) == 1
        labels: { severity: page }
        annotations:
          summary: An operator has asked to freeze or unfreeze, and a second must agree within 10 minutes.

      - alert: AttpManyAgentsStopped
        expr: max(delta(attp_stopped_agents[10m])) > 10
        labels: { severity: ticket }
        annotations:
          summary: More than 10 agents were killed, revoked or quarantined in 10 minutes.

      - alert: AttpReviewsWaiting
        expr: max(attp_reviews_waiting) > 0
        for: 1h
        labels: { severity: ticket }
        annotations:
          summary: The queue of held actions has not been empty for an hour.

      - alert: AttpSanctionsListStale
        expr: attp_sanctions_list_alarm == 1
        for: 15m
        labels: { severity: page }
        annotations:
          summary: "The list {{ $labels.list }} cannot be refreshed or is too old."

      - alert: AttpEventsWaiting
        expr: max by (receiver) (attp_event_backlog) > 0
        for: 30m
        labels: { severity: ticket }
        annotations:
          summary: "Events for {{ $labels.receiver }} have been waiting for half an hour."

      - alert: AttpEventsDropped
        expr: increase(attp_event_deliveries_total{result="dropped"}[10m]) > 0
        labels: { severity: ticket }
        annotations:
          summary: "Events for {{ $labels.receiver }} were given up. They are still in the audit chain."
