{{- define "teapot.realmPod" -}}
{{- $kitchen := include "teapot.kitchen" . | fromJson }}
{{- $inner := include "teapot.url" (list . "gateway") }}
{{- $env := dict "TEAPOT_KEYCLOAK_URL" (include "teapot.keycloakUrl" .) "TEAPOT_WAIT_SECONDS" "600" }}
{{- $_ := set $env "TEAPOT_SECRETS_DIR" "/tmp" }}
{{- $_ := set $env "TEAPOT_ADMIN_SECRET_FILE" "/secrets/teapot-admin" }}
{{- if include "teapot.runs" (list . "keycloak") }}{{ $_ := set $env "TEAPOT_ALLOW_HTTP" "true" }}{{ end }}
{{- $_ := set $env "TEAPOT_PAGES" (list .Values.publicUrl | toJson) }}
{{- $gateways := dict }}
{{- $innerGateways := dict }}
{{- range $kitchen.realm.gateways }}
{{- $_ := set $gateways . (list $.Values.publicUrl) }}
{{- $_ := set $innerGateways . $inner }}
{{- end }}
{{- $_ := set $env "TEAPOT_GATEWAYS" (toJson $gateways) }}
{{- $_ := set $env "TEAPOT_INNER_GATEWAYS" (toJson $innerGateways) }}
{{- $_ := set $env "TEAPOT_ADDITIONS" $kitchen.realm.additions }}
{{- $used := $kitchen.chosen.gateway.secrets }}
{{- range $kitchen.chosen.services }}{{ $used = concat $used .secrets }}{{ end }}
{{- /* An `existingSecret` may be older than a client. If no pod uses that client, the Job makes up its secret. */}}
{{- $secrets := list . "teapot-admin" }}
{{- range $kitchen.realm.secrets }}{{ $secrets = append $secrets (ternary . (print . "?") (has . $used)) }}{{ end }}
{{- include "teapot.pod" (list . "realm") }}
restartPolicy: OnFailure
containers:
  - name: realm
    {{- include "teapot.container" (list . "identity" .Values.identity.resources) | nindent 4 }}
    command: [sh, -ec, "ln -sf /secrets/* /tmp; exec python -m teapot_identity.realm"]
    {{- include "teapot.trustingEnv" (list . "/secrets" $env) | nindent 4 }}
    volumeMounts: {{- include "teapot.mounts" . | nindent 6 }}
volumes: {{- include "teapot.trustingVolumes" $secrets | nindent 2 }}
{{- end }}

{{- if include "teapot.runs" (list . "realm") }}
{{- $pod := include "teapot.realmPod" . }}
{{- /* Not a hook: `--wait` runs hooks once the pods are ready, and they are not ready without the realm. */}}
apiVersion: batch/v1
kind: Job
metadata:
  {{- /* A Job cannot be changed, so a changed one has a new name. */}}
  name: {{ include "teapot.name" (list . "realm") }}-{{ print $pod .Values.caCertificates | sha256sum | trunc 8 }}
spec:
  template:
    metadata:
      labels: {{- include "teapot.selector" (list . "realm") | nindent 8 }}
    spec: {{- $pod | nindent 6 }}
{{- end }}
