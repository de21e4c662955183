# Prometheus rules for the gateway. docs/observability.md says what to do about each alert.
groups:
  - name: teapot-gateway
    rules:
      - alert: TeapotManyServerErrors
        # The second condition keeps a few errors on a quiet route from raising the alert.
        expr: |
          sum by (namespace, job, route) (rate(teapot_gateway_request_seconds_count{status=~"5.."}[5m]))
            / sum by (namespace, job, route) (rate(teapot_gateway_request_seconds_count[5m])) > 0.05
          and sum by (namespace, job, route) (rate(teapot_gateway_request_seconds_count{status=~"5.."}[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the requests on route {{ $labels.route }} end with a server error."

      - alert: TeapotProviderFailing
        expr: |
          sum by (namespace, job, operation) (rate(teapot_provider_calls_total{outcome="failed"}[5m]))
            / sum by (namespace, job, operation) (rate(teapot_provider_calls_total[5m])) > 0.25
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 25% of the {{ $labels.operation }} calls to the identity provider fail."

      - alert: TeapotProviderSlow
        expr: |
          histogram_quantile(0.9, sum by (namespace, job, le) (rate(teapot_provider_call_seconds_bucket[5m]))) > 2.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 10% of the calls to the identity provider take more than 2.5 seconds."

      - alert: TeapotStoreFailing
        expr: |
          sum by (namespace, job) (rate(teapot_store_calls_total{outcome="failed"}[2m]))
            / sum by (namespace, job) (rate(teapot_store_calls_total[2m])) > 0.25
          or sum by (namespace, job) (rate(teapot_gateway_refusals_total{code="store_unavailable"}[2m])) > 0.05
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "Valkey is unavailable, or refuses commands that sessions need."

      - alert: TeapotManyInvalidTokens
        expr: |
          sum by (namespace, job) (rate(teapot_gateway_refusals_total{code="invalid_token"}[5m]))
            / sum by (namespace, job) (rate(teapot_gateway_request_seconds_count[5m])) > 0.25
          and sum by (namespace, job) (rate(teapot_gateway_refusals_total{code="invalid_token"}[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 25% of all requests bring a token that is refused."

      - alert: TeapotSignInsFailing
        expr: |
          sum by (namespace, job) (increase(teapot_gateway_login_events_total{event="sign_in_failed"}[15m])) > 10
          and sum by (namespace, job) (rate(teapot_gateway_login_events_total{event="sign_in_failed"}[15m]))
            / sum by (namespace, job) (rate(teapot_gateway_login_events_total{event=~"signed_in|sign_in_failed"}[15m]))
            > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over half of the sign-ins fail."

      - alert: TeapotOverloaded
        expr: sum by (namespace, job, route) (rate(teapot_gateway_refusals_total{code="overloaded"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The gateway turns requests away on route {{ $labels.route }}, since one of its limits is reached."

      - alert: TeapotWorkersRestarting
        expr: increase(teapot_gateway_worker_restarts_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "The workers of {{ $labels.instance }} keep ending."

      - alert: TeapotLogLinesDropped
        expr: increase(teapot_log_lines_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has dropped log lines, since its log was not read in time."
