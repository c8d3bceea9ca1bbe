apiVersion: v1
kind: Service
metadata:
  {{- include "keyturn.metadata" (list . "-metrics") | nindent 2 }}
spec:
  clusterIP: None
  # The metrics matter most when the agent is not ready.
  publishNotReadyAddresses: true
  selector:
    {{- include "keyturn.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "keyturn.metadata" (list . "") | nindent 2 }}
    {{- with .Values.serviceMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  # The alerts expect the job to be named keyturn.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      {{- include "keyturn.selector" . | nindent 6 }}
  endpoints:
    - {port: metrics, interval: 30s}
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "keyturn.metadata" (list . "") | nindent 2 }}
    {{- with .Values.prometheusRule.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  groups:
    {{- (.Files.Get "files/alerts.yaml" | fromYaml).groups | toYaml | nindent 4 }}
{{- end }}
