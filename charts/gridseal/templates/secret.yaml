{{- if not .Values.existingSecret }}
{{- $name := include "gridseal.secretName" . }}
{{- $data := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
{{- $keys := list "ca-passphrase" }}
{{- range include "gridseal.joiners" . | fromJsonArray }}
  {{- $keys = append $keys (printf "join-%s" .) }}
{{- end }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "gridseal.labels" . | nindent 4 }}
  annotations:
    # The volumes outlive the release, and the CA's is of no use without the passphrase.
    helm.sh/resource-policy: keep
type: Opaque
data:
  {{- range $keys }}
  {{ . }}: {{ get $data . | default (randAlphaNum 48 | b64enc) | quote }}
  {{- end }}
{{- end }}
