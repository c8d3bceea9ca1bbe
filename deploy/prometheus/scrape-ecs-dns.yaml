# For Prometheus before 3.8. Put in keyturn-<installId>.<your Cloud Map namespace>.
rule_files:
  - alerts.yaml

scrape_configs:
  - job_name: keyturn
    scrape_interval: 30s
    dns_sd_configs:
      - names: [keyturn-shop-acme.example.internal]
        type: A
        port: 9464
    relabel_configs:
      - source_labels: [__meta_dns_name]
        target_label: service
