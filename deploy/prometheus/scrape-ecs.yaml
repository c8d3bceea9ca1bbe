# For Prometheus 3.8 or later. Put in your region, and the cluster keyturn-<installId>.
rule_files:
  - alerts.yaml

scrape_configs:
  - job_name: keyturn
    scrape_interval: 30s
    aws_sd_configs:
      - role: ecs
        region: us-east-1
        clusters: [keyturn-shop-acme]
        port: 9464
    relabel_configs:
      - source_labels: [__meta_ecs_service]
        regex: keyturn-agent
        action: keep
      - source_labels: [__meta_ecs_cluster]
        target_label: namespace
      - source_labels: [__meta_ecs_service]
        target_label: service
