# rpc.statd for nodes that have neither nfs-utils nor rpcbind, so that they can mount NFSv3 with
# locking. See docs/containers.md.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: rpc-statd
  namespace: kube-system
spec:
  selector:
    matchLabels: {app: rpc-statd}
  template:
    metadata:
      labels: {app: rpc-statd}
    spec:
      # The kernel looks for the status monitor in the network namespace of the mount.
      hostNetwork: true
      priorityClassName: system-node-critical
      tolerations:
        - operator: Exists
      containers:
        - name: statd
          image: lockward:latest
          imagePullPolicy: IfNotPresent
          # This announces a reboot once for each boot of the node, and not when the pod restarts.
          # Never add `sm-notify -f`.
          command: [rpc.statd, --foreground, --no-syslog, --portmap=auto]
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [NET_BIND_SERVICE]
          readinessProbe:
            tcpSocket: {port: 111}
          volumeMounts:
            - {name: state, mountPath: /var/lib/nfs}
            - {name: run, mountPath: /run}
      volumes:
        # The list of servers must outlive the pod and the boot. It is not the node's /var/lib/nfs,
        # which may hold the records of an rpc.statd that has already run in this boot.
        - {name: state, hostPath: {path: /var/lib/lockward-statd, type: DirectoryOrCreate}}
        - {name: run, emptyDir: {medium: Memory}}
