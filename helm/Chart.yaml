apiVersion: v2
name: keyturn
description: The Keyturn agent. It runs a vendor's commands in your cluster, only on your signature.
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.25.0-0"
