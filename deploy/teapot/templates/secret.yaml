{{- if not .Values.existingSecret }}
{{- $kitchen := include "teapot.kitchen" . | fromJson }}
{{- $names := list "login-key" "valkey-admin" "valkey-gateway" }}
{{- range $kitchen.services }}{{ $names = append $names (print "valkey-" .) }}{{ end }}
{{- if .Values.configuration }}
{{- $names = concat $names (list "postgres" "keycloak-admin" "teapot-admin" "mongodb-root") $kitchen.secrets }}
{{- end }}
{{- /* What the cluster has stays. A new password would lock a server's users out, and a new key sign everybody out. */}}
{{- $data := (lookup "v1" "Secret" .Release.Namespace (include "teapot.secretName" .)).data | default dict }}
{{- range $names }}
{{- if hasKey $data . }}
{{- else if hasSuffix ".pem" . }}{{ $_ := set $data . (genPrivateKey "rsa" | b64enc) }}
{{- else }}{{ $_ := set $data . (randAlphaNum 48 | b64enc) }}
{{- end }}
{{- end }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "teapot.metadata" (list . "secrets") | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep # the volumes outlive an uninstall, and open only with these
data: {{- toYaml $data | nindent 2 }}
{{- end }}
