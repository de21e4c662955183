{{- $it := list . "gateway" }}
{{- /* An editor on Windows may have put a byte order mark first. */}}
{{- $config := trimPrefix "\ufeff" .Values.gateway.config }}
{{- if .Values.configuration }}{{ $config = include "teapot.demoGateway" . }}{{ end }}
{{- $read := fromToml $config }}
{{- if $read.Error }}{{ fail (printf "gateway.config is not TOML in UTF-8: %s" $read.Error) }}{{ end }}
{{- $env := dict "TEAPOT_GATEWAY_LISTEN" "0.0.0.0:8080" "TEAPOT_GATEWAY_METRICS_LISTEN" "0.0.0.0:9090" }}
{{- $_ := set $env "TEAPOT_GATEWAY_PUBLIC_URL" .Values.publicUrl }}
{{- $secrets := list . "login-key" }}
{{- with (include "teapot.configuration" . | fromYaml).client }}{{ $secrets = append $secrets (printf "%s.pem" .) }}{{ end }}
{{- if include "teapot.runs" (list . "identity") }}{{ $secrets = append $secrets "trade-gateway" }}{{ end }}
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
---
{{ include "teapot.replicated" (append $it (dict "checksum/config" (sha256sum $config))) }}
      containers:
        - name: gateway
          {{- include "teapot.container" (append $it .Values.gateway.resources) | nindent 10 }}
          {{- include "teapot.trustingEnv" (list . "/etc/teapot" (mergeOverwrite $env .Values.gateway.env)) | nindent 10 }}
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
              {{- include "teapot.secretSources" $secrets | trim | nindent 14 }}
              {{- include "teapot.authoritiesSource" . | nindent 14 }}
