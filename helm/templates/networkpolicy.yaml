{{- if .Values.networkPolicy.enabled }}
{{- $ports := list "443" "6443" }}
{{- range compact (list .Values.controlPlane .Values.proxy.url .Values.aws.s3Endpoint) }}
  {{- $usual := ternary "80" "443" (hasPrefix "http:" .) }}
  {{- $ports = append $ports (regexFind ":[0-9]+$" (urlParse .).host | trimPrefix ":" | default $usual) }}
{{- end }}
{{- $roles := (include "keyturn.settings" . | fromYaml).KEYTURN_AWS_ROLES }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "keyturn.metadata" (list . "") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "keyturn.selector" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  {{- with .Values.networkPolicy.scrapers }}
  ingress:
    - from:
        {{- toYaml . | nindent 8 }}
      ports: [{protocol: TCP, port: 9464}]
  {{- end }}
  egress:
    - ports: [{protocol: UDP, port: 53}, {protocol: TCP, port: 53}]
    {{- if .Values.networkPolicy.defaultEgress }}
    # Not the metadata service, where a command would find the node's credentials.
    - to:
        - ipBlock: {cidr: 0.0.0.0/0, except: [169.254.0.0/16]}
        - ipBlock: {cidr: "::/0", except: ["fe80::/10", "fd00:ec2::/32"]}
      ports:
        {{- range uniq $ports }}
        - {protocol: TCP, port: {{ . }}}
        {{- end }}
    {{- end }}
    {{- if and (or .Values.store.s3 $roles) (not .Values.aws.credentialsSecret) }}
    # EKS Pod Identity. It asks for a token that the runner lacks.
    - to:
        - ipBlock: {cidr: 169.254.170.23/32}
        - ipBlock: {cidr: "fd00:ec2::23/128"}
      ports: [{protocol: TCP, port: 80}]
    {{- end }}
    {{- with .Values.networkPolicy.extraEgress }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
