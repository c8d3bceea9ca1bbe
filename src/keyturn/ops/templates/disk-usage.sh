#!/usr/bin/env bash
# /// keyturn
# description = "Free space on one file system, as the runner sees it. Opens no file."
# tier = "ReadOnly"
# timeout = "30s"
# dataAccess = ["disk sizes"]
# variables.MOUNT = { default = "/", pattern = '/|(/\w[\w.-]{0,63}){1,8}' }
# ///
df -h -- "${VAR_MOUNT:-/}"
