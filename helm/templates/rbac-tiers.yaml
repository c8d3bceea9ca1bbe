{{- range $name, $tier := .Values.tiers }}
{{- if $tier.enabled }}
{{- $role := printf "keyturn:%s:%s:%s" $.Release.Namespace $.Release.Name (lower $name) }}
---
# Beside the agent, so that whoever can start a pod in the tier's namespaces cannot borrow it.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "keyturn.metadata" (list $ (print "-" (lower $name))) | nindent 2 }}
automountServiceAccountToken: false
{{- range $tier.namespaces }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ quote $role }}
  namespace: {{ quote . }}
  labels:
    {{- include "keyturn.labels" $ | nindent 4 }}
{{ include "keyturn.tierRules" (list $ $name) | fromJson | toYaml }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ quote $role }}
  namespace: {{ quote . }}
  labels:
    {{- include "keyturn.labels" $ | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ quote $role }}
subjects:
  - kind: ServiceAccount
    name: {{ $.Release.Name }}-{{ lower $name }}
    namespace: {{ $.Release.Namespace | quote }}
{{- end }}
{{- end }}
{{- end }}
