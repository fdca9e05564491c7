# shellcheck shell=bash disable=SC2016
# Several containers in one pod, each with its own image and security context.
umoci config --image "$CLUSTER_DIR/images:busybox" --tag app --config.user app --config.volume /var/data
skopeo copy -q --dest-tls-verify=false "oci:$CLUSTER_DIR/images:app" "docker://$REGISTRY/app:1"
skopeo copy -q --dest-tls-verify=false "oci:$CORPUS:debian" "docker://$REGISTRY/debian:1"
echo '{"defaultAction": "SCMP_ACT_ALLOW", "syscalls": [{"names": ["mkdir", "mkdirat"], "action": "SCMP_ACT_ERRNO", "errnoRet": 28}]}' |
  on_node sh -c 'mkdir -p /var/lib/kubelet/seccomp; cat >/var/lib/kubelet/seccomp/no-mkdir.json'

pod many <<END
hostname: shop, securityContext: {fsGroup: 70, sysctls: [{name: net.ipv4.ip_local_port_range, value: "2000 3000"}]},
volumes: [{name: work, emptyDir: {}}, {name: fast, emptyDir: {medium: Memory, sizeLimit: 8Mi}}],
initContainers: [
  {name: first, image: $BUSYBOX, command: [sh, -c, 'mkdir /work/sub; echo early >/work/sub/note; touch /own'],
    volumeMounts: [{name: work, mountPath: /work}]},
  {name: linking, image: $BUSYBOX, command: [sh, -c, 'mkdir /fast/real; ln -s real /fast/link'], securityContext: {runAsUser: 1000},
    volumeMounts: [{name: fast, mountPath: /fast}]},
  {name: sidecar, image: $BUSYBOX, restartPolicy: Always, command: [httpd, -f, -p, "127.0.0.1:8080", -h, /var/data]}],
containers: [
  {name: app, image: $REGISTRY/app:1, command: [sleep, inf], workingDir: /new, env: [{name: A, value: "b=c"}],
    securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, seccompProfile: {type: RuntimeDefault},
      capabilities: {drop: [ALL]}},
    resources: {limits: {memory: 64Mi, cpu: "1"}, requests: {cpu: 10m}},
    volumeMounts: [{name: work, mountPath: /part, subPath: sub}, {name: fast, mountPath: /fast}]},
  {name: debian, image: $REGISTRY/debian:1, command: [sleep, inf],
    securityContext: {capabilities: {add: [NET_ADMIN]}, seccompProfile: {type: Localhost, localhostProfile: no-mkdir.json}},
    volumeMounts: [{name: work, mountPath: /work, readOnly: true}, {name: fast, mountPath: /linked, subPath: link}]},
  {name: restarting, image: $BUSYBOX, volumeMounts: [{name: work, mountPath: /work}],
    command: [sh, -c, 'ls /own; touch /own; [ -e /work/ran ] && exec sleep inf; touch /work/ran; exit 3']},
  {name: strict, image: $BUSYBOX, command: [sleep, inf], securityContext: {runAsUser: 1000, runAsGroup: 0}},
  {name: privileged, image: $BUSYBOX, command: [sleep, inf], securityContext: {privileged: true}}]
END
comes 1 field many '.status.containerStatuses[?(@.name=="restarting")].restartCount'
ready many
is "uid=1000(app) gid=1001(app) groups=50(staff),70,1001(app)" in_pod many/app id
is "uid=1000(app) gid=0(root) groups=0(root),50(staff),70" in_pod many/strict id
is "shop /new b=c /home/app sleep" in_pod many/app 'hostname; pwd; echo $A $HOME; cat /proc/1/comm'
is "CapEff: 0000000000000000 CapBnd: 0000000000000000 NoNewPrivs: 1 Seccomp: 2" \
  in_pod many/app 'grep -E "^(CapEff|CapBnd|NoNewPrivs|Seccomp):" /proc/1/status'
is "CapEff: 00000000a80435fb NoNewPrivs: 0" in_pod many/debian 'grep -E "^(CapEff|NoNewPrivs):" /proc/self/status'
refuses "Operation not permitted" in_pod many/app 'unshare -U true'
refuses "No space left" in_pod many/debian 'mkdir /tmp/made'
refuses "Read-only" in_pod many/app 'touch /tmp/file'
refuses "Read-only" in_pod many/debian 'touch /work/file'
refuses "Read-only" in_pod many/sidecar 'echo 1 >/proc/sys/vm/drop_caches'
refuses "ermi" in_pod many/sidecar 'mknod /disk b 254 0 && head -c 1 /disk'
is "fd full mqueue null ptmx pts random shm stderr stdin stdout termination-log tty urandom zero" in_pod many/sidecar 'ls /dev | grep -v core'
is "0" in_pod many/sidecar 'cat /proc/keys /proc/kcore 2>/dev/null | wc -c'
is "mounted" in_pod many/privileged 'mount -t tmpfs tmpfs /tmp && echo mounted'
is "67108864" in_pod many/app 'cat /sys/fs/cgroup/memory.max 2>/dev/null || cat /sys/fs/cgroup/memory/memory.limit_in_bytes'
is "2000 3000" in_pod many/app 'cat /proc/sys/net/ipv4/ip_local_port_range'
is "seeded" in_pod many/app 'cat /var/data/seed'
is "early 70" in_pod many/app 'cat /part/note; stat -c %g /part/note'
is "2777 70" in_pod many/debian 'stat -c "%a %g" /work'
refuses "No space left" in_pod many/app 'head -c 9000000 /dev/zero | dd of=/fast/large'
is "seeded" in_pod many/app 'printf "GET /seed HTTP/1.0\r\n\r\n" | nc 127.0.0.1 8080 | tail -n 1'
in_pod many/app 'echo shared >/dev/shm/note'
is "shared $(in_pod many/app 'readlink /proc/self/ns/ipc')" in_pod many/debian 'cat /dev/shm/note; readlink /proc/self/ns/ipc'
is "0" in_pod many/app 'pidof httpd | wc -w'
is "3" field many '.status.containerStatuses[?(@.name=="restarting")].lastState.terminated.exitCode'
is "ls: /own: No such file or directory" kubectl logs many -c restarting
kubectl debug many -q --image "$BUSYBOX" --target debian --container looking --profile baseline -- grep CapEff /proc/1/status >&2
comes a80435fb kubectl logs many -c looking
delete many

pod together <<END
shareProcessNamespace: true, containers: [
  {name: server, image: $BUSYBOX, command: [sh, -c, 'httpd; exec tail -f /dev/null']},
  {name: watcher, image: $BUSYBOX, command: [sleep, "9999"]}]
END
ready together
is "1" in_pod together/watcher 'until pidof httpd >/dev/null; do sleep 0.1; done; pidof httpd | wc -w'
# What a container has left running ends with it.
is "gone" in_pod together/watcher 'old=$(pidof httpd); kill -9 $(pidof tail)
  timeout 60 sh -c "while [ -e /proc/$old ]; do sleep 0.1; done" && echo gone'
