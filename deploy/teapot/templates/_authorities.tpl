{{/* `caCertificates` reaches a pod as the file teapot-ca.pem, beside its secrets. */}}

{{/* OpenSSL takes a byte order mark only at the start of a file, and Envoy's file is made of two. */}}
{{- define "teapot.authorities" -}}
{{ replace "\ufeff" "" .Values.caCertificates }}
{{- end }}

{{- define "teapot.authoritiesSource" -}}
{{- if .Values.caCertificates }}
- configMap: { name: {{ include "teapot.name" (list . "authorities") }} }
{{- end }}
{{- end }}

{{/* As teapot.volumes, for a pod that calls servers. */}}
{{- define "teapot.trustingVolumes" -}}
{{ include "teapot.volumes" . }}
{{- include "teapot.authoritiesSource" (first .) | indent 6 }}
{{- end }}

{{/* As teapot.env, for a container that calls servers. Takes `list $ FOLDER VARIABLES`. */}}
{{- define "teapot.trustingEnv" -}}
{{- $variables := last . }}
{{- if (first .).Values.caCertificates }}
{{- /* The system's roots stay: OpenSSL finds them in its folder of certificates. */}}
{{- $variables = merge (dict) $variables (dict "SSL_CERT_FILE" (printf "%s/teapot-ca.pem" (index . 1))) }}
{{- end }}
{{- include "teapot.env" $variables }}
{{- end }}
