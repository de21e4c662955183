{{- $ownMongodb := printf "mongodb://%s:27017/?directConnection=true" (include "teapot.name" (list . "mongodb")) }}
{{- range $name, $service := (include "teapot.kitchen" . | fromJson).chosen.services }}
{{- $it := list $ $name }}
{{- $values := get $.Values $name }}
{{- $behindEnvoy := hasKey $service "gate" }}
{{- $env := include "teapot.fill" (list $ "/secrets/" (toJson $service.env)) | fromJson }}
{{- $_ := set $env "TEAPOT_LISTEN" (ternary "0.0.0.0:8081" "0.0.0.0:8080" $behindEnvoy) }}
{{- $_ := set $env "TEAPOT_METRICS_LISTEN" "0.0.0.0:9090" }}
{{- $_ := set $env "TEAPOT_ADVERTISE_URL" (include "teapot.url" $it) }}
{{- $_ := set $env "TEAPOT_VALKEY__URL" (include "teapot.valkeyUrl" $it) }}
{{- $_ := set $env "TEAPOT_VALKEY__PASSWORD_FILE" (print "/secrets/valkey-" $name) }}
{{- $_ := set $env "TEAPOT_MONGODB__URL" ($.Values.mongodb.url | default $ownMongodb) }}
{{- $_ := set $env "TEAPOT_MONGODB__USERNAME" ($.Values.mongodb.username | default $name) }}
{{- $_ := set $env "TEAPOT_MONGODB__PASSWORD_FILE" (print "/secrets/mongodb-" $name) }}
---
{{ include "teapot.replicated" (append $it dict) }}
      {{- if $behindEnvoy }}
      initContainers: {{- include "teapot.sidecars" (append $it $service.gate) | nindent 8 }}
      {{- end }}
      containers:
        - name: {{ $name }}
          {{- include "teapot.container" (append $it $values.resources) | nindent 10 }}
          {{- include "teapot.trustingEnv" (list $ "/secrets" (mergeOverwrite $env ($.Values.otel | default dict) $values.env)) | nindent 10 }}
          {{- include "teapot.probes" (list (ternary 8081 8080 $behindEnvoy) "") | nindent 10 }}
          ports:
            - { name: metrics, containerPort: 9090 }
            {{- if not $behindEnvoy }}
            - { name: http, containerPort: 8080 }
            {{- end }}
          volumeMounts: {{- include "teapot.mounts" . | nindent 12 }}
      volumes:
        {{- include "teapot.trustingVolumes" (prepend $service.secrets $) | nindent 8 }}
        {{- if $behindEnvoy }}
        - { name: sidecars, emptyDir: { medium: Memory, sizeLimit: 4Mi } }
        {{- end }}
{{- end }}
