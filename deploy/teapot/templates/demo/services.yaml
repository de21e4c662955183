{{- range $name := list "tea" "milk" "identity" }}
{{- $it := list $ $name }}
{{- if include "teapot.runs" $it }}
{{- $values := get $.Values $name }}
{{- $settings := include "teapot.serviceSettings" $it }}
{{- $secrets := list $ }}
{{- range regexFindAll "/secrets/[a-z-]+" $settings -1 | uniq }}{{ $secrets = append $secrets (base .) }}{{ end }}
{{- $behindEnvoy := eq $.Values.configuration "opa" }}
---
{{ include "teapot.replicated" (append $it dict) }}
      {{- if $behindEnvoy }}
      initContainers: {{- include "teapot.sidecars" $it | nindent 8 }}
      {{- end }}
      containers:
        - name: {{ $name }}
          {{- include "teapot.container" (append $it $values.resources) | nindent 10 }}
          {{- include "teapot.trustingEnv" (list $ "/secrets" (mergeOverwrite (fromYaml $settings) $values.env)) | nindent 10 }}
          {{- include "teapot.probes" (list (ternary 8081 8080 $behindEnvoy) "") | nindent 10 }}
          ports:
            - { name: metrics, containerPort: 9090 }
            {{- if not $behindEnvoy }}
            - { name: http, containerPort: 8080 }
            {{- end }}
          volumeMounts: {{- include "teapot.mounts" . | nindent 12 }}
      volumes:
        {{- include "teapot.trustingVolumes" $secrets | nindent 8 }}
        {{- if $behindEnvoy }}
        - { name: sidecars, emptyDir: { medium: Memory, sizeLimit: 4Mi } }
        {{- end }}
{{- end }}
{{- end }}
