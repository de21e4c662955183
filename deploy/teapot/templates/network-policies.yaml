{{- /* For each component: its port, and the components that call it there. */}}
{{- $chosen := (include "teapot.kitchen" . | fromJson).chosen }}
{{- $services := keys $chosen.services | sortAlpha }}
{{- $callers := dict
  "gateway" (list 8080 "keycloak" "locust-worker")
  "keycloak" (concat (list 8080 "gateway" "realm" "locust-worker") $services)
  "postgres" (list 5432 "keycloak")
  "valkey" (concat (list 6379 "gateway") $services)
  "mongodb" (prepend $services 27017)
  "locust" (list 5557 "locust-worker") }}
{{- range $name, $service := $chosen.services }}
{{- if $service.callers }}{{ $_ := set $callers $name (prepend $service.callers 8080) }}{{ end }}
{{- end }}
{{- if .Values.networkPolicy.enabled }}
{{- range $name := include "teapot.components" . | fromJsonArray }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "teapot.metadata" (list $ $name) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "teapot.selector" (list $ $name) | nindent 6 }}
  policyTypes: [Ingress]
  {{- with get $callers $name }}
  ingress:
    - ports: [{ port: {{ first . }} }]
      from:
        - podSelector:
            matchLabels: { app.kubernetes.io/instance: {{ quote $.Release.Name }} }
            matchExpressions: [{ key: app.kubernetes.io/component, operator: In, values: {{ rest . | toJson }} }]
    {{- if has $name (list "gateway" "keycloak") }}
    - ports: [{ port: 8080 }]
      {{- with $.Values.networkPolicy.publicFrom }}
      from: {{ toJson . }}
      {{- end }}
    {{- end }}
    {{- if and $.Values.networkPolicy.metricsFrom (has $name (concat (list "gateway" "keycloak") $services)) }}
    - ports: [{ port: metrics }]
      from: {{ toJson $.Values.networkPolicy.metricsFrom }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}
