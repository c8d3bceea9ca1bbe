apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "keyturn.metadata" (list . "") | nindent 2 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
automountServiceAccountToken: false
---
# All that the agent may do. It cannot create Secrets, which would let it mint any account's token.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "keyturn.metadata" (list . "") | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ .Release.Name }}-identity]
    verbs: [get, update]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ .Release.Name }}-trust]
    verbs: [get]
  {{- range $name, $tier := .Values.tiers }}
  {{- if $tier.enabled }}
  - apiGroups: [""]
    resources: [serviceaccounts/token]
    resourceNames: [{{ $.Release.Name }}-{{ lower $name }}]
    verbs: [create]
  {{- end }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "keyturn.metadata" (list . "") | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ .Release.Name | quote }}
subjects:
  - kind: ServiceAccount
    name: {{ .Release.Name | quote }}
    namespace: {{ .Release.Namespace | quote }}
