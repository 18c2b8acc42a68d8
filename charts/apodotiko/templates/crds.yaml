{{- /* Templates and not crds/, which Helm never upgrades. Their keep policy makes an uninstall spare them. */ -}}
{{- range $path, $_ := .Files.Glob "files/crds/*.yaml" }}
---
{{ $.Files.Get $path }}
{{- end }}
