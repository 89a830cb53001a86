# A Prometheus rule file. The chart wraps it in a PrometheusRule; e2e/monitoring has its tests.
groups:
  - name: keyfleet
    rules:
      # The nodes' own count still fires while the operator is down.
      - alert: KeyfleetSlotsUncovered
        expr: max by (namespace, resource) (keyfleet_resource_uncovered_slots or redis_cluster_slots_fail{resource!=""}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.resource }} does not serve {{ $value }} slots. Run `kubectl keyfleet status`."

      - alert: KeyfleetShardWithoutReplica
        expr: |
          max by (namespace, resource, shard) (keyfleet_shard_replicas) == 0
          and on (namespace, resource) keyfleet_resource_wanted_replicas > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.namespace }}/{{ $labels.resource }} has no replica in sync, so it cannot fail over."

      - alert: KeyfleetStalled
        expr: max by (namespace, resource) (keyfleet_resource_condition{condition="Stalled"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.resource }} waits for a person. `kubectl keyfleet status` says what to do."

      # A replica acknowledges once a second even when it is far behind, so bytes count as well as seconds.
      - alert: KeyfleetReplicationLag
        expr: |
          max by (namespace, resource, shard) (
            redis_connected_slave_lag_seconds{resource!="", slave_state="online"} > 10
            or
            redis_master_repl_offset - on (namespace, pod, instance, job) group_right
              redis_connected_slave_offset_bytes{resource!="", slave_state="online"} > 128 * 2^20
          )
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A replica of shard {{ $labels.shard }} of {{ $labels.namespace }}/{{ $labels.resource }} is far behind. A crash would lose those writes."

      # A cache that may evict any key is meant to be full.
      - alert: KeyfleetMemoryHigh
        expr: |
          max by (namespace, resource, shard) (
            redis_memory_used_bytes{resource!=""} / (redis_memory_max_bytes > 0)
            unless on (namespace, pod) redis_instance_info{maxmemory_policy=~"allkeys-.*"}
          ) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.namespace }}/{{ $labels.resource }} uses {{ $value | humanizePercentage }} of maxmemory. Add memory or shards before writes fail."

      - alert: KeyfleetHitRateFalling
        expr: |
          sum by (namespace, resource) (rate(redis_keyspace_hits_total{resource!=""}[10m]))
            / (sum by (namespace, resource) (rate(redis_keyspace_hits_total[10m]) + rate(redis_keyspace_misses_total[10m])) > 10)
          < 0.8 * sum by (namespace, resource) (rate(redis_keyspace_hits_total[2h] offset 30m))
            / sum by (namespace, resource) (rate(redis_keyspace_hits_total[2h] offset 30m) + rate(redis_keyspace_misses_total[2h] offset 30m))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The hit rate of {{ $labels.namespace }}/{{ $labels.resource }} has fallen to {{ $value | humanizePercentage }}."

      - alert: KeyfleetEvictionStorm
        expr: |
          (sum by (namespace, resource, shard) (rate(redis_evicted_keys_total{resource!=""}[5m])) > 100)
          > max by (namespace, resource, shard) (sum without (db) (redis_db_keys)) * 0.1 / 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.namespace }}/{{ $labels.resource }} evicts over a tenth of its keys every five minutes. Add memory or shards."

      - alert: KeyfleetPersistenceFailing
        expr: |
          min by (namespace, resource, pod) (redis_aof_last_write_status{resource!=""}) == 0
          or min by (namespace, resource, pod) (redis_rdb_last_bgsave_status{resource!=""}) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot write its files. If the volume is full, raise storage.size."

      # Until a backup has succeeded, the age counts from the resource's creation.
      - alert: KeyfleetBackupOld
        expr: |
          time() - max by (namespace, resource) (keyfleet_backup_last_success_timestamp_seconds or keyfleet_backup_scheduled_timestamp_seconds) > 26 * 3600
          and on (namespace, resource) keyfleet_backup_scheduled_timestamp_seconds
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.resource }} has had no good backup for {{ $value | humanizeDuration }}. Run `kubectl get redisbackups`."

      - alert: KeyfleetCertificateExpiring
        expr: min by (namespace, resource) (keyfleet_tls_certificate_expiry_timestamp_seconds) - time() < 7 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A certificate of {{ $labels.namespace }}/{{ $labels.resource }} expires in {{ $value | humanizeDuration }}."

      - alert: KeyfleetOperatorAbsent
        expr: absent(keyfleet_operator_leader == 1)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No Keyfleet operator leads. Nodes still fail over, but nothing is scaled, repaired or backed up.
