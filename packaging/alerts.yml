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
          summary: Clients cannot find the server. Start rpcbind, and then the server again.
      - alert: LockwardStoreUnhealthy
        expr: lockward_store_healthy == 0
        for: 1m
        annotations:
          summary: New hosts get no locks, and with durable locks nobody does. Run lockward status for the cause.
      - alert: LockwardLocksLost
        expr: increase(nlm_reclaims_total{result="refused"}[15m]) > 0
        annotations:
          summary: An application has lost a lock without knowing. The log names its host.
      - alert: LockwardHostsNotNotified
        expr: nsm_notifications_unanswered > 0 and nlm_grace_active == 1
        for: 30s
        annotations:
          summary: Some hosts will lose their locks when grace ends. Run lockward status.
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
