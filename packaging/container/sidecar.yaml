# Lockward as a sidecar of rclone's NFS server. Clients mount NODE:/. See docs/containers.md.
#
# Label one node with `nfs-server=true`. That node must make no NFSv3 mount with locking.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nfs
spec:
  serviceName: nfs
  # Two replicas would be two lock tables for the same files.
  replicas: 1
  selector:
    matchLabels: {app: nfs}
  template:
    metadata:
      labels: {app: nfs}
    spec:
      # A Service would change the source of calls to clients, and may hide the clients' addresses.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      nodeSelector: {nfs-server: "true"}
      initContainers:
        # As a sidecar, Lockward starts before the NFS server and stops after it.
        - name: locks
          restartPolicy: Always
          image: lockward:latest
          imagePullPolicy: IfNotPresent
          env:
            - {name: LOCKWARD_USER, value: lockward}
            # The name that clients mount.
            - {name: LOCKWARD_NAME, value: files.example.org}
            - {name: LOCKWARD_NFS, value: "127.0.0.1:2049"}
            - {name: LOCKWARD_REGISTER, value: "nfs=2049,mount=2049"}
            - {name: LOCKWARD_METRICS, value: ":9645"}
          # Lockward binds port 111 as root, and then switches to LOCKWARD_USER.
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [NET_BIND_SERVICE, SETUID, SETGID, CHOWN, DAC_OVERRIDE]
          startupProbe:
            tcpSocket: {port: 4045}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /ready, port: 9645}
          volumeMounts:
            - {name: state, mountPath: /var/lib/lockward, subPath: locks}
            - {name: run, mountPath: /run}
      containers:
        - name: files
          image: rclone/rclone:1.73
          args: [serve, nfs, /data, "--addr=:2049", --vfs-cache-mode=full, --nfs-cache-type=disk, --cache-dir=/cache]
          volumeMounts:
            - {name: state, mountPath: /data, subPath: data}
            # The cache holds the file handles, which must survive a restart.
            - {name: state, mountPath: /cache, subPath: cache}
      volumes:
        - {name: run, emptyDir: {medium: Memory}}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
