# `promtool test rules` reads this. In each test the resource `bad` must alert, and its neighbours must not.
rule_files: [../../charts/keyfleet/monitoring/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: slots alert when the operator or only the nodes miss them, but not during a failover
    interval: 1m
    input_series:
      - {series: 'keyfleet_resource_uncovered_slots{namespace="n",resource="bad"}', values: 5461x10}
      - {series: 'redis_cluster_slots_fail{namespace="n",resource="unmanaged",pod="p"}', values: 100x10}
      - {series: 'keyfleet_resource_uncovered_slots{namespace="n",resource="healing"}', values: 0 0 0 0 0 5461 0}
      - {series: 'redis_cluster_slots_fail{namespace="another-redis"}', values: 100x10}
    alert_rule_test:
      - eval_time: 5m
        alertname: KeyfleetSlotsUncovered
        exp_alerts:
          - exp_labels: {severity: critical, namespace: n, resource: bad}
            exp_annotations: {summary: "n/bad does not serve 5461 slots. Run `kubectl keyfleet status`."}
          - exp_labels: {severity: critical, namespace: n, resource: unmanaged}
            exp_annotations: {summary: "n/unmanaged does not serve 100 slots. Run `kubectl keyfleet status`."}

  - name: a shard without a replica alerts only if it should have one, also across a restart of the operator
    interval: 1m
    input_series:
      - {series: 'keyfleet_shard_replicas{namespace="n",resource="bad",shard="0",pod="new"}', values: 1x12}
      - {series: 'keyfleet_shard_replicas{namespace="n",resource="bad",shard="1",pod="old"}', values: 0x5 stale}
      - {series: 'keyfleet_shard_replicas{namespace="n",resource="bad",shard="1",pod="new"}', values: _x6 0x6}
      - {series: 'keyfleet_resource_wanted_replicas{namespace="n",resource="bad"}', values: 1x12}
      - {series: 'keyfleet_shard_replicas{namespace="n",resource="lone",shard="0"}', values: 0x12}
      - {series: 'keyfleet_resource_wanted_replicas{namespace="n",resource="lone"}', values: 0x12}
    alert_rule_test:
      - {eval_time: 9m, alertname: KeyfleetShardWithoutReplica}
      - eval_time: 11m
        alertname: KeyfleetShardWithoutReplica
        exp_alerts:
          - exp_labels: {severity: warning, namespace: n, resource: bad, shard: "1"}
            exp_annotations: {summary: "Shard 1 of n/bad has no replica in sync, so it cannot fail over."}

  - name: a stalled resource alerts, and one that is reconciling does not
    interval: 1m
    input_series:
      - {series: 'keyfleet_resource_condition{namespace="n",resource="bad",condition="Stalled"}', values: 1x6}
      - {series: 'keyfleet_resource_condition{namespace="n",resource="busy",condition="Stalled"}', values: 0x6}
      - {series: 'keyfleet_resource_condition{namespace="n",resource="busy",condition="Reconciling"}', values: 1x6}
    alert_rule_test:
      - eval_time: 6m
        alertname: KeyfleetStalled
        exp_alerts:
          - exp_labels: {severity: warning, namespace: n, resource: bad}
            exp_annotations: {summary: "n/bad waits for a person. `kubectl keyfleet status` says what to do."}

  - name: lag alerts by bytes or by seconds, but not during a first sync
    interval: 1m
    input_series:
      - {series: 'redis_master_repl_offset{namespace="n",resource="bad",shard="0",pod="a"}', values: 200000000x5}
      - {series: 'redis_connected_slave_offset_bytes{namespace="n",resource="bad",shard="0",pod="a",slave_state="online"}', values: 5x5}
      - {series: 'redis_connected_slave_lag_seconds{namespace="n",resource="bad",shard="0",pod="a",slave_state="online"}', values: 0x5}
      - {series: 'redis_connected_slave_lag_seconds{namespace="n",resource="bad",shard="1",pod="b",slave_state="online"}', values: 30x5}
      - {series: 'redis_master_repl_offset{namespace="n",resource="new",shard="0",pod="c"}', values: 200000000x5}
      - {series: 'redis_connected_slave_offset_bytes{namespace="n",resource="new",shard="0",pod="c",slave_state="send_bulk"}', values: 0x5}
      - {series: 'redis_connected_slave_offset_bytes{namespace="n",resource="new",shard="0",pod="c",slave_state="online"}', values: 199000000x5}
    alert_rule_test:
      - eval_time: 4m
        alertname: KeyfleetReplicationLag
        exp_alerts:
          - exp_labels: {severity: warning, namespace: n, resource: bad, shard: "0"}
            exp_annotations: {summary: A replica of shard 0 of n/bad is far behind. A crash would lose those writes.}
          - exp_labels: {severity: warning, namespace: n, resource: bad, shard: "1"}
            exp_annotations: {summary: A replica of shard 1 of n/bad is far behind. A crash would lose those writes.}

  - name: memory alerts near maxmemory, unless there is none or any key may be evicted
    interval: 1m
    input_series:
      - {series: 'redis_memory_used_bytes{namespace="n",resource="bad",shard="0",pod="a"}', values: 95x6}
      - {series: 'redis_memory_max_bytes{namespace="n",resource="bad",shard="0",pod="a"}', values: 100x6}
      - {series: 'redis_instance_info{namespace="n",pod="a",maxmemory_policy="volatile-lru"}', values: 1x6}
      - {series: 'redis_memory_used_bytes{namespace="n",resource="cache",shard="0",pod="b"}', values: 100x6}
      - {series: 'redis_memory_max_bytes{namespace="n",resource="cache",shard="0",pod="b"}', values: 100x6}
      - {series: 'redis_instance_info{namespace="n",pod="b",maxmemory_policy="allkeys-lru"}', values: 1x6}
      - {series: 'redis_memory_used_bytes{namespace="n",resource="unlimited",shard="0",pod="c"}', values: 100x6}
      - {series: 'redis_memory_max_bytes{namespace="n",resource="unlimited",shard="0",pod="c"}', values: 0x6}
    alert_rule_test:
      - eval_time: 6m
        alertname: KeyfleetMemoryHigh
        exp_alerts:
          - exp_labels: {severity: warning, namespace: n, resource: bad, shard: "0"}
            exp_annotations: {summary: Shard 0 of n/bad uses 95% of maxmemory. Add memory or shards before writes fail.}

  - name: a hit rate alerts when it falls, but not when it was always low or there is hardly any traffic
    interval: 1m
    input_series:
      - {series: 'redis_keyspace_hits_total{namespace="n",resource="bad"}', values: 0+900x60 54500+500x30}
      - {series: 'redis_keyspace_misses_total{namespace="n",resource="bad"}', values: 0+100x60 6500+500x30}
      - {series: 'redis_keyspace_hits_total{namespace="n",resource="low"}', values: 0+300x90}
      - {series: 'redis_keyspace_misses_total{namespace="n",resource="low"}', values: 0+700x90}
      - {series: 'redis_keyspace_hits_total{namespace="n",resource="quiet"}', values: 0+9x60 545+5x30}
      - {series: 'redis_keyspace_misses_total{namespace="n",resource="quiet"}', values: 0+1x60 65+5x30}
    alert_rule_test:
      - {eval_time: 60m, alertname: KeyfleetHitRateFalling}
      - eval_time: 80m
        alertname: KeyfleetHitRateFalling
        exp_alerts:
          - exp_labels: {severity: warning, namespace: n, resource: bad}
            exp_annotations: {summary: The hit rate of n/bad has fallen to 50%.}

  - name: evictions alert when they are many, both as a number and as a share of the keys
    interval: 1m
    input_series:
      - {series: 'redis_evicted_keys_total{namespace="n",resource="bad",shard="0"}', values: 0+60000x12}
      - {series: 'redis_db_keys{namespace="n",resource="bad",shard="0",db="db0"}', values: 1000000x12}
      - {series: 'redis_evicted_keys_total{namespace="n",resource="large",shard="0"}', values: 0+60000x12}
      - {series: 'redis_db_keys{namespace="n",resource="large",shard="0",db="db0"}', values: 50000000x12}
      - {series: 'redis_evicted_keys_total{namespace="n",resource="tiny",shard="0"}', values: 0+60x12}
      - {series: 'redis_db_keys{namespace="n",resource="tiny",shard="0",db="db0"}', values: 100x12}
    alert_rule_test:
      - eval_time: 12m
        alertname: KeyfleetEvictionStorm
        exp_alerts:
          - exp_labels: {severity: warning, namespace: n, resource: bad, shard: "0"}
            exp_annotations: {summary: Shard 0 of n/bad evicts over a tenth of its keys every five minutes. Add memory or shards.}

  - name: either file that cannot be written alerts
    interval: 1m
    input_series:
      - {series: 'redis_aof_last_write_status{namespace="n",resource="bad",pod="a"}', values: 1x3}
      - {series: 'redis_rdb_last_bgsave_status{namespace="n",resource="bad",pod="a"}', values: 0x3}
      - {series: 'redis_aof_last_write_status{namespace="n",resource="bad",pod="b"}', values: 0x3}
      - {series: 'redis_aof_last_write_status{namespace="n",resource="bad",pod="well"}', values: 1x3}
    alert_rule_test:
      - eval_time: 3m
        alertname: KeyfleetPersistenceFailing
        exp_alerts:
          - exp_labels: {severity: critical, namespace: n, resource: bad, pod: a}
            exp_annotations: {summary: "n/a cannot write its files. If the volume is full, raise storage.size."}
          - exp_labels: {severity: critical, namespace: n, resource: bad, pod: b}
            exp_annotations: {summary: "n/b cannot write its files. If the volume is full, raise storage.size."}

  - name: a scheduled backup alerts when the last is old or there has been none, and one taken by hand does not
    interval: 1m
    input_series:
      - {series: 'keyfleet_backup_scheduled_timestamp_seconds{namespace="n",resource="bad"}', values: -900000x15}
      - {series: 'keyfleet_backup_last_success_timestamp_seconds{namespace="n",resource="bad"}', values: -171900x15}
      - {series: 'keyfleet_backup_scheduled_timestamp_seconds{namespace="n",resource="never"}', values: -258300x15}
      - {series: 'keyfleet_backup_scheduled_timestamp_seconds{namespace="n",resource="well"}', values: -900000x15}
      - {series: 'keyfleet_backup_last_success_timestamp_seconds{namespace="n",resource="well"}', values: -80000x15}
      - {series: 'keyfleet_backup_last_success_timestamp_seconds{namespace="n",resource="by-hand"}', values: -900000x15}
    alert_rule_test:
      - eval_time: 15m
        alertname: KeyfleetBackupOld
        exp_alerts:
          - exp_labels: {severity: warning, namespace: n, resource: bad}
            exp_annotations: {summary: "n/bad has had no good backup for 2d 0h 0m 0s. Run `kubectl get redisbackups`."}
          - exp_labels: {severity: warning, namespace: n, resource: never}
            exp_annotations: {summary: "n/never has had no good backup for 3d 0h 0m 0s. Run `kubectl get redisbackups`."}

  - name: a certificate alerts in its last week
    interval: 1m
    input_series:
      - {series: 'keyfleet_tls_certificate_expiry_timestamp_seconds{namespace="n",resource="bad"}', values: 87000x10}
      - {series: 'keyfleet_tls_certificate_expiry_timestamp_seconds{namespace="n",resource="well"}', values: 700000x10}
    alert_rule_test:
      - eval_time: 10m
        alertname: KeyfleetCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, namespace: n, resource: bad}
            exp_annotations: {summary: A certificate of n/bad expires in 1d 0h 0m 0s.}

  - name: an operator that only waits for the lease does not count
    interval: 1m
    input_series:
      - {series: 'keyfleet_operator_leader{pod="leader"}', values: 1x11 stale}
      - {series: 'keyfleet_operator_leader{pod="waiting"}', values: 0x25}
    alert_rule_test:
      - {eval_time: 11m, alertname: KeyfleetOperatorAbsent}
      - eval_time: 23m
        alertname: KeyfleetOperatorAbsent
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "No Keyfleet operator leads. Nodes still fail over, but nothing is scaled, repaired or backed up."}
