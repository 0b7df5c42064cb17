# Alerting rules for Prometheus, for a scrape job named "lockward".
groups:
  - name: lockward
    rules:
      - alert: LockwardDown
        expr: up{job="lockward"} == 0
        for: 1m
        annotations:
          summary: The lock server is down, so every application that requests a lock hangs.
      - alert: LockwardNoneActive
        expr: max(lockward_active) == 0
        for: 1m
        annotations:
          summary: No server is active, because all are standbys. Run lockward status for the cause.
      - alert: LockwardRegistrationLost
        expr: lockward_registration_lost == 1
        for: 1m
        annotations:
          summary: rpcbind no longer lists the server, so clients cannot find it. Run lockward status for the cause and the fix.
      - alert: LockwardStoreUnhealthy
        expr: lockward_store_healthy == 0
        for: 1m
        annotations:
          summary: The store is failing, so new hosts get no locks. With durable locks, no host does. Run lockward status for the cause.
      - alert: LockwardStoreRolledBack
        expr: increase(lockward_store_rollbacks_total[15m]) > 0
        annotations:
          summary: The store lost confirmed writes, and the server rewrote its state. The log has the cause.
      - alert: LockwardStoreWasStale
        expr: lockward_store_was_stale == 1 and nlm_grace_active == 1
        annotations:
          summary: The server started from an old or copied store. Clients that are not in the store can lose their locks.
      - alert: LockwardHandlesStale
        expr: nlm_stale_handles > 0
        annotations:
          summary: A locked file handle is stale, so another client may lock the same file. Run lockward locks.
      - alert: LockwardConflictFound
        expr: nlm_conflicts_found_total > 0 unless nlm_conflicts_found_total == nlm_conflicts_found_total offset 15m
        annotations:
          summary: Two clients hold conflicting locks through two handles of one file. The log names both.
      - alert: LockwardNfsServerSilent
        expr: lockward_nfs_server_silent == 1
        for: 1m
        annotations:
          summary: The NFS server does not answer, so requests for files that were not locked recently hang. Run lockward status.
      - alert: LockwardIdentitiesUnchecked
        expr: lockward_identities_checked == 0 and lockward_nfs_server_silent == 0 unless lockward_gate == 1
        for: 5m
        annotations:
          summary: File identities are not checked, so two handles of one file can be locked at once. Run lockward doctor.
      - alert: LockwardMirrorLost
        expr: lockward_mirror_unprotected_files > 0 or (lockward_mirror_locks_lost_total > 0 unless lockward_mirror_locks_lost_total == lockward_mirror_locks_lost_total offset 15m)
        annotations:
          summary: After a restart, a client's lock could not be taken again on the real file, so it may have two holders. The log names both.
      - alert: LockwardLocksLost
        expr: increase(nlm_reclaims_total{result="refused"}[15m]) > 0
        annotations:
          summary: A reclaim was refused, so an application has lost a lock without knowing. The log names the host.
      - alert: LockwardHostsNotNotified
        expr: nsm_notifications_unanswered > 0 and nlm_grace_active == 1
        for: 30s
        annotations:
          summary: Some hosts have not been notified of the restart, and will lose their locks when the grace period ends. Run lockward status.
      - alert: LockwardHoldersUnreachable
        expr: nsm_holders_unreachable > 0
        for: 10m
        annotations:
          summary: Some clients that hold locks are down, or would not receive a reboot notification. Run lockward hosts.
      - alert: LockwardReclaimsMissing
        expr: nlm_reclaims_missing_total > 0 unless nlm_reclaims_missing_total == nlm_reclaims_missing_total offset 15m
        annotations:
          summary: A client reclaimed nothing after a restart, and may have lost locks. The log names the client.
      - alert: LockwardLocksLeftBehind
        expr: increase(nsm_unannounced_state_changes_total[15m]) > 0 or increase(nlm_unlocks_ignored_total[15m]) > 0
        annotations:
          summary: A lock may be orphaned after an unannounced client reboot or an ignored UNLOCK. The log has the details.
      - alert: LockwardWaitersPolling
        expr: increase(nlm_locks_granted_by_polling_total[15m]) > 0
        annotations:
          summary: A firewall or NAT blocks GRANTED callbacks to a client, so its blocking locks are slow. The log names the client.
      - alert: LockwardAddressLost
        expr: nsm_notifications_rerouted_total > 0 and nlm_grace_active == 1
        annotations:
          summary: Clients had mounted an address that this host no longer has, and may not be able to reclaim.
      - alert: LockwardLongWait
        expr: nlm_longest_wait_seconds > 600
        annotations:
          summary: A request has waited for more than 10 minutes, so the lock holder may be dead. Run lockward locks.
      - alert: LockwardGrantsUnanswered
        expr: increase(nlm_callbacks_total{result="unanswered"}[15m]) > 0
        annotations:
          summary: GRANTED callbacks get no reply. A client is dead, or a firewall blocks calls to it.
      - alert: LockwardLimitReached
        expr: increase(lockward_limits_reached_total[15m]) > 0
        annotations:
          summary: Requests are being refused because the limit {{ $labels.limit }} was reached.
