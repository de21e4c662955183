{{- if (.Values.alerts | default dict).enabled }}
{{- $metadata := include "teapot.metadata" (list . "alerts") | fromYaml }}
{{- $_ := merge $metadata.labels (.Values.alerts.labels | default dict) }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- toYaml $metadata | nindent 2 }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
