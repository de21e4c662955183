{{- if .Values.caCertificates }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "teapot.metadata" (list . "authorities") | nindent 2 }}
data:
  teapot-ca.pem: {{ include "teapot.authorities" . | toJson }}
{{- end }}
