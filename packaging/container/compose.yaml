# Lockward beside rclone's NFS server. Clients mount HOST:/. See docs/containers.md.
#
#     NFS_NAME=files.example.org docker compose up --detach
name: nfs

services:
  locks:
    image: lockward:latest
    build: ../..
    # Published ports would hide the clients' addresses, and change the source of calls to clients.
    network_mode: host
    # Lockward binds port 111 as root, and then switches to LOCKWARD_USER.
    user: "0"
    cap_drop: [ALL]
    cap_add: [NET_BIND_SERVICE, SETUID, SETGID, CHOWN, DAC_OVERRIDE]
    environment:
      LOCKWARD_USER: lockward
      LOCKWARD_NAME: ${NFS_NAME:?set NFS_NAME to the name that clients mount}
      LOCKWARD_NFS: 127.0.0.1:2049
      LOCKWARD_REGISTER: nfs=2049,mount=2049
    read_only: true
    tmpfs: [/run]
    volumes:
      - locks:/var/lib/lockward
    # A clean stop stores the locks, and the next start then needs no grace period.
    stop_grace_period: 30s
    restart: unless-stopped

  files:
    image: rclone/rclone:1.73
    command: serve nfs /data --addr :2049 --vfs-cache-mode full --nfs-cache-type disk --cache-dir /cache
    network_mode: host
    volumes:
      - data:/data
      # The cache holds the file handles, which must survive a restart.
      - cache:/cache
    restart: unless-stopped

volumes:
  locks:
  data:
  cache:
