#!/usr/bin/env bash
# /// keyturn
# description = """
# The task counts, deployments and last 10 events of one ECS service. It does not \
# read the task definition, whose variables can hold secrets."""
# tier = "ReadOnly"
# timeout = "1m"
# dataAccess = ["service state", "event messages"]
#
# [variables.CLUSTER]
# description = "The cluster's name."
# pattern = '\w[\w-]{0,254}'
#
# [variables.SERVICE]
# description = "The service's name."
# pattern = '\w[\w-]{0,254}'
# ///
set -euo pipefail
status=$(aws ecs describe-services --cluster "${VAR_CLUSTER:?}" --services "${VAR_SERVICE:?}" \
  --output json --query 'services[0].{
    status: status, desired: desiredCount, running: runningCount, pending: pendingCount,
    deployments: deployments[].{
      status: status, rollout: rolloutState, why: rolloutStateReason,
      taskDefinition: taskDefinition, running: runningCount, failed: failedTasks
    },
    events: events[:10].{at: createdAt, message: message}
  }')
# ECS answers a question about an unknown service with success.
if [[ $status == null ]]; then
  echo "$VAR_CLUSTER has no service $VAR_SERVICE." >&2
  exit 1
fi
printf '%s\n' "$status"
