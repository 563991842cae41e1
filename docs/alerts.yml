# Example rules for Prometheus. The volume's figures come from the coordinator that leads.
groups:
  - name: lhrsfs
    rules:
      - alert: LhrsfsUnavailable
        expr: lhrsfs_coordinator_health{health="unavailable"} == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "Some data is unavailable. Start the nodes that are down."}
      - alert: LhrsfsUnprotected
        expr: lhrsfs_coordinator_tolerates == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: One more failure makes data unavailable.}
      - alert: LhrsfsNoCoordinator
        expr: absent(lhrsfs_coordinator_leading == 1)
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No coordinator leads, so a node's failure would stall the volume."}
      - alert: LhrsfsCallsFail
        expr: increase(lhrsfs_mount_failed_calls_total[5m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Programs on {{ $labels.instance }} get I/O errors."}
      - alert: LhrsfsOperationsDropped
        expr: increase(lhrsfs_mount_dropped_operations_total[5m]) > 0
        labels: {severity: critical}
        annotations: {summary: "The mount on {{ $labels.instance }} could not write back operations that had returned. Its log says why."}
      - alert: LhrsfsWritesDropped
        expr: lhrsfs_coordinator_node_dropped_writes > 0
        labels: {severity: critical}
        annotations: {summary: "Writes that only node {{ $labels.node }} had are lost. lhrsfs fsck names the files."}
      - alert: LhrsfsNodeAwaited
        expr: lhrsfs_coordinator_node_awaited == 1
        labels: {severity: critical}
        annotations: {summary: "Start node {{ $labels.node }}, which may hold writes that the others lost."}
      - alert: LhrsfsDiskHangs
        expr: lhrsfs_coordinator_node_disk_hangs == 1
        labels: {severity: warning}
        annotations: {summary: "The disk of node {{ $labels.node }} hangs. Mend it, or drain the node."}
      - alert: LhrsfsNodeDown
        expr: lhrsfs_coordinator_node_up == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Node {{ $labels.node }} is down. Start it, or drain it."}
      - alert: LhrsfsNodeSlow
        expr: lhrsfs_coordinator_node_slow == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Node {{ $labels.node }} answers late, and delays writes. Check its disk."}
      - alert: LhrsfsDegraded
        expr: lhrsfs_coordinator_health{health="degraded"} == 1
        for: 1h
        labels: {severity: warning}
        annotations: {summary: The volume has less redundancy than was built.}
      - alert: LhrsfsDiskFilling
        expr: >-
          lhrsfs_coordinator_node_free_bytes / lhrsfs_coordinator_node_capacity_bytes < 0.1
          and lhrsfs_coordinator_node_up == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Node {{ $labels.node }} has under a tenth of its disk left."}
      - alert: LhrsfsWaitsForYou
        expr: lhrsfs_coordinator_blocked_tasks > 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: Work waits for nodes or space. lhrsfs status says which.}
