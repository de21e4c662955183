{{/* Most helpers take `list $ COMPONENT`. A component is gateway, valkey, a service, and so on. */}}

{{- define "teapot.name" -}}
{{ (first .).Release.Name }}-{{ last . }}
{{- end }}

{{- define "teapot.url" -}}
http://{{ include "teapot.name" . }}:8080
{{- end }}

{{/*
An image's name with its registry, since CRI-O refuses a short one. deploy/build-images has the same rule.
On Docker Hub, `teapot` is a stranger's namespace.
*/}}
{{- define "teapot.qualified" -}}
{{- if regexMatch "^(localhost|[^/]*[.:][^/]*)/" . }}{{ . }}
{{- else if hasPrefix "teapot/" . }}localhost/{{ . }}
{{- else if contains "/" . }}docker.io/{{ . }}
{{- else }}docker.io/library/{{ . }}
{{- end }}
{{- end }}

{{- define "teapot.selector" -}}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "teapot.metadata" -}}
name: {{ include "teapot.name" . }}
labels:
  app.kubernetes.io/name: teapot
  {{- include "teapot.selector" . | nindent 2 }}
{{- end }}

{{/*
files/kitchen.yaml as JSON, with the chosen configuration as `chosen` in place of all. For the gateway alone that is
empty. It is read once, since parsing it for each helper would be slow.
*/}}
{{- define "teapot.kitchen" -}}
{{- if not (hasKey . "kitchen") }}
  {{- $all := .Files.Get "files/kitchen.yaml" | fromYaml }}
  {{- $chosen := get $all.configurations .Values.configuration | default (dict "services" dict) }}
  {{- $_ := set . "kitchen" (set (omit $all "configurations") "chosen" $chosen | toJson) }}
{{- end }}
{{- .kitchen }}
{{- end }}

{{/* Fills the plan's placeholders in the strings of JSON or TOML. Takes `list $ FOLDER_OF_SECRETS TEXT`. */}}
{{- define "teapot.fill" -}}
{{- $ := first . }}
{{- $known := dict "url:gateway" $.Values.publicUrl "url:opa" "http://127.0.0.1:8181" }}
{{- $_ := set $known "issuer" (printf "%s/realms/teapot" $.Values.keycloak.publicUrl) }}
{{- $_ := set $known "inner_issuer" (printf "%s/realms/teapot" (include "teapot.keycloakUrl" $)) }}
{{- range (include "teapot.kitchen" $ | fromJson).services }}
  {{- $_ := set $known (print "url:" .) (include "teapot.url" (list $ .)) }}
{{- end }}
{{- $text := regexReplaceAll "\\$\\{secret:([^}]+)\\}" (last .) (print (index . 1) "${1}") }}
{{- range $name, $value := $known }}
  {{- $text = replace (printf "${%s}" $name) (toJson $value | trimPrefix "\"" | trimSuffix "\"") $text }}
{{- end }}
{{- $text }}
{{- end }}

{{/* The components that this release runs, as a JSON list. */}}
{{- define "teapot.components" -}}
{{- $all := list "gateway" }}
{{- if and .Values.valkey.enabled (not .Values.valkey.url) }}{{ $all = append $all "valkey" }}{{ end }}
{{- with .Values.configuration }}
  {{- $chosen := (include "teapot.kitchen" $ | fromJson).chosen }}
  {{- $all = concat $all (keys $chosen.services | sortAlpha) }}
  {{- if not $.Values.mongodb.url }}{{ $all = append $all "mongodb" }}{{ end }}
  {{- if ne $chosen.mode "none" }}
    {{- $all = append $all "realm" }}
    {{- if not $.Values.keycloak.url }}{{ $all = concat $all (list "keycloak" "postgres") }}{{ end }}
  {{- end }}
  {{- if $.Values.locust.workers }}{{ $all = concat $all (list "locust" "locust-worker") }}{{ end }}
{{- end }}
{{- toJson $all }}
{{- end }}

{{- define "teapot.runs" -}}
{{- if has (last .) (include "teapot.components" (first .) | fromJsonArray) }}true{{ end }}
{{- end }}

{{- define "teapot.keycloakUrl" -}}
{{ .Values.keycloak.url | default (include "teapot.url" (list . "keycloak")) }}
{{- end }}

{{/* Takes `list $ USER`. */}}
{{- define "teapot.valkeyUrl" -}}
{{- $ := first . }}
{{- $url := $.Values.valkey.url | default (printf "valkey://%s:6379" (include "teapot.name" (list $ "valkey"))) }}
{{- replace "://" (printf "://%s@" ($.Values.valkey.username | default (last .))) $url }}
{{- end }}
