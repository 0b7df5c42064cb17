# Alerting rules for Prometheus, for a scrape job named "lockward".
groups:
  - name: lockward
    rules:
      - alert: LockwardDown
        expr: up{job="lockward"} == 0
        for: 1m
        annotations:
          summary: Every application that asks for a lock hangs.
      - alert: LockwardNoneActive
        expr: max(lockward_active) == 0
        for: 1m
        annotations:
          summary: Every server is a standby. Run lockward status for the cause.
      - alert: LockwardRegistrationLost
        expr: lockward_registration_lost == 1
        for: 1m
        annotations:
          summary: Clients cannot find the server. Run lockward status for the cause and the remedy.
      - alert: LockwardStoreUnhealthy
        expr: lockward_store_healthy == 0
        for: 1m
        annotations:
          summary: New hosts get no locks, and with durable locks nobody does. Run lockward status for the cause.
      - alert: LockwardStoreRolledBack
        expr: increase(lockward_store_rollbacks_total[15m]) > 0
        annotations:
          summary: The store lost confirmed writes, and the server wrote them again. The log has the cause.
      - alert: LockwardStoreWasStale
        expr: lockward_store_was_stale == 1 and nlm_grace_active == 1
        annotations:
          summary: The server started from an old or copied store. A client that the store does not list can lose its locks.
      - alert: LockwardLocksLost
        expr: increase(nlm_reclaims_total{result="refused"}[15m]) > 0
        annotations:
          summary: An application has lost a lock without knowing. The log names its host.
      - alert: LockwardHostsNotNotified
        expr: nsm_notifications_unanswered > 0 and nlm_grace_active == 1
        for: 30s
        annotations:
          summary: Some hosts will lose their locks when grace ends. Run lockward status.
      - alert: LockwardHoldersUnreachable
        expr: nsm_holders_unreachable > 0
        for: 10m
        annotations:
          summary: Some clients would not hear of a restart, or are down. Run lockward hosts.
      - alert: LockwardReclaimsMissing
        expr: nlm_reclaims_missing_total > 0 unless nlm_reclaims_missing_total == nlm_reclaims_missing_total offset 15m
        annotations:
          summary: A client reclaimed nothing after a restart, and may have lost locks. The log names it.
      - alert: LockwardLocksLeftBehind
        expr: increase(nsm_unannounced_state_changes_total[15m]) > 0 or increase(nlm_unlocks_ignored_total[15m]) > 0
        annotations:
          summary: A lock may have no owner any more. The log names it.
      - alert: LockwardWaitersPolling
        expr: increase(nlm_locks_granted_by_polling_total[15m]) > 0
        annotations:
          summary: A firewall or NAT keeps our grants from a client, so its waits are slow. The log names it.
      - alert: LockwardAddressLost
        expr: nsm_notifications_rerouted_total > 0 and nlm_grace_active == 1
        annotations:
          summary: Clients had mounted an address that this host no longer has, and may not be able to reclaim.
      - alert: LockwardLongWait
        expr: nlm_longest_wait_seconds > 600
        annotations:
          summary: A holder may be dead. Run lockward locks.
      - alert: LockwardGrantsUnanswered
        expr: increase(nlm_callbacks_total{result="unanswered"}[15m]) > 0
        annotations:
          summary: A client is dead, or a firewall blocks our calls to it.
      - alert: LockwardLimitReached
        expr: increase(lockward_limits_reached_total[15m]) > 0
        annotations:
          summary: Requests are refused at the limit {{ $labels.limit }}.
