# For a Prometheus in the cluster. With the Prometheus Operator, use the chart's ServiceMonitor.
rule_files:
  - alerts.yaml

scrape_configs:
  - job_name: keyturn
    scrape_interval: 30s
    kubernetes_sd_configs:
      # Pods and not endpoints, so that no Service is needed.
      - role: pod
        selectors:
          - role: pod
            label: app.kubernetes.io/name=keyturn
    relabel_configs:
      - source_labels: [__meta_kubernetes_pod_container_port_name, __meta_kubernetes_pod_phase]
        regex: metrics;Running
        action: keep
      - source_labels: [__meta_kubernetes_namespace]
        target_label: namespace
      - source_labels: [__meta_kubernetes_pod_label_app_kubernetes_io_instance]
        target_label: service
      - source_labels: [__meta_kubernetes_pod_name]
        target_label: pod
