{{- define "teapot.secretName" -}}
{{ .Values.existingSecret | default (include "teapot.name" (list . "secrets")) }}
{{- end }}

{{/*
The sources of a projected volume that holds the named secrets and no others. Takes `list $ NAME...`.
A secret whose name ends in `?` may be missing.
*/}}
{{- define "teapot.secretSources" -}}
{{- $ := first . }}
{{- range rest . }}
{{- $name := trimSuffix "?" . }}
{{- $server := dict }}
{{- if hasPrefix "valkey-" . }}{{ $server = $.Values.valkey }}{{ end }}
{{- if hasPrefix "mongodb-" . }}{{ $server = $.Values.mongodb }}{{ end }}
{{- if eq "teapot-admin" . }}{{ $server = $.Values.keycloak }}{{ end }}
- secret:
    name: {{ $server.secret | default (include "teapot.secretName" $) | quote }}
    items: [{ key: {{ if $server.username }}password{{ else }}{{ $name }}{{ end }}, path: {{ $name }} }]
    {{- if ne $name . }}
    optional: true
    {{- end }}
{{- end }}
{{- end }}

{{/* The volumes `secrets` and `tmp`. Takes `list $ NAME...`. */}}
{{- define "teapot.volumes" -}}
- { name: tmp, emptyDir: { sizeLimit: 256Mi } }
- name: secrets
  projected:
    defaultMode: 288 # 0440
    sources: {{- include "teapot.secretSources" . | trim | nindent 6 }}
{{- end }}

{{- define "teapot.mounts" -}}
- { name: secrets, mountPath: /secrets, readOnly: true }
- { name: tmp, mountPath: /tmp }
{{- end }}
