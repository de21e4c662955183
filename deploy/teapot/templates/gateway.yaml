{{- $it := list . "gateway" }}
{{- /* An editor on Windows may have put a byte order mark first. */}}
{{- $config := trimPrefix "\ufeff" .Values.gateway.config }}
{{- $secrets := list "login-key" }}
{{- $chosen := (include "teapot.kitchen" . | fromJson).chosen }}
{{- with $chosen.gateway }}
{{- $config = include "teapot.fill" (list $ "" .config) }}
{{- $secrets = concat $secrets .secrets }}
{{- end }}
{{- $read := fromToml $config }}
{{- if $read.Error }}{{ fail (printf "gateway.config is not TOML in UTF-8: %s" $read.Error) }}{{ end }}
{{- $env := dict "TEAPOT_GATEWAY_LISTEN" "0.0.0.0:8080" "TEAPOT_GATEWAY_METRICS_LISTEN" "0.0.0.0:9090" }}
{{- $_ := set $env "TEAPOT_GATEWAY_PUBLIC_URL" .Values.publicUrl }}
{{- if and .Values.locust.workers (eq $chosen.mode "client") }}
{{- /* A worker signs all its users in from one address. */}}
{{- $_ := set $env "TEAPOT_GATEWAY_LOGIN__STARTS_PER_MINUTE" "100000" }}
{{- end }}
{{- if .Values.valkey.enabled }}
{{- $secrets = append $secrets "valkey-gateway" }}
{{- $_ := set $env "TEAPOT_GATEWAY_VALKEY__URL" (include "teapot.valkeyUrl" $it) }}
{{- $_ := set $env "TEAPOT_GATEWAY_VALKEY__PASSWORD_FILE" "/etc/teapot/valkey-gateway" }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "teapot.metadata" $it | nindent 2 }}
data:
  gateway.toml: {{ toJson $config }}
{{- $files := dict }}
{{- range $name, $text := .Values.gateway.files }}{{ $_ := set $files $name (b64enc $text) }}{{ end }}
{{- with $files }}
binaryData: {{ toJson . }} # byte for byte, in whichever encoding they were saved
{{- end }}
---
{{ include "teapot.replicated" (append $it (dict "checksum/config" (print $config (toJson $files) | sha256sum))) }}
      containers:
        - name: gateway
          {{- include "teapot.container" (append $it .Values.gateway.resources) | nindent 10 }}
          {{- include "teapot.trustingEnv" (list . "/etc/teapot" (mergeOverwrite $env (.Values.otel | default dict) .Values.gateway.env)) | nindent 10 }}
          {{- include "teapot.probes" (list 8080 ($read.own_prefix | default "")) | nindent 10 }}
          ports: [{ name: http, containerPort: 8080 }, { name: metrics, containerPort: 9090 }]
          volumeMounts:
            - { name: files, mountPath: /etc/teapot, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: tmp, emptyDir: { sizeLimit: 256Mi } }
        - name: files # one folder, since the names in gateway.toml are relative to it
          projected:
            defaultMode: 288 # 0440
            sources:
              - configMap: { name: {{ include "teapot.name" $it }} }
              {{- with .Values.gateway.secret }}
              - secret: { name: {{ quote . }} }
              {{- end }}
              {{- include "teapot.secretSources" (prepend (uniq $secrets) .) | trim | nindent 14 }}
              {{- include "teapot.authoritiesSource" . | nindent 14 }}
