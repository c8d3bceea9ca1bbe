#!/usr/bin/env bash
# /// keyturn
# description = """
# Replaces every pod of one Deployment, by its own rollout strategy, and waits up to \
# 5 minutes for the new ones. The tier needs the right to patch Deployments."""
# tier = "ReadWrite"
# timeout = "6m"
# dataAccess = ["rollout progress"]
# sideEffects = ["restarts every pod of the Deployment", "may interrupt its service"]
#
# [variables.NAMESPACE]
# description = "The namespace."
# pattern = '[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?'
#
# [variables.DEPLOYMENT]
# description = "The Deployment."
# pattern = '[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?'
# ///
set -euo pipefail
kubectl --namespace "${VAR_NAMESPACE:?}" rollout restart "deployment/${VAR_DEPLOYMENT:?}"
kubectl --namespace "$VAR_NAMESPACE" rollout status "deployment/$VAR_DEPLOYMENT" --timeout=5m
