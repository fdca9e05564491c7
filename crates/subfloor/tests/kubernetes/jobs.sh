# shellcheck shell=bash disable=SC2016
# Fifty Jobs, while containerd restarts under them.
job() {
  echo "{apiVersion: batch/v1, kind: Job, metadata: {name: job-$1}, spec: {template: {spec: {$(placement), restartPolicy: Never,
    containers: [{name: main, image: $BUSYBOX, command: [sh, -c, 'sleep 1; echo done $1']}]}}}}" | apply
}
finish_jobs() { kubectl wait --for=condition=Complete --timeout=600s jobs --all >&2; }
# A restart can make containerd itself lose a pod's network namespace, whatever the runtime.
traces() {
  on_node sh -c "ps -eo comm= | grep -E 'subfloor|qemu|ld-linux'; grep -v nsfs /proc/self/mounts
    find /run/subfloor /run/containerd/io.containerd.runtime.v2.task $NODE_STORE /sys/fs/cgroup/memory/kubepods -name '*.lock' -o -print" | sort
}
# What earlier pods have left may be collected meanwhile, so only new traces count.
new_traces() { local now; now=$(traces); [[ $now = */run/subfloor* ]] && echo "new: [$(comm -13 <(echo "$before") <(echo "$now"))]"; }
has_settled() { local first; first=$(traces); sleep 12; [ "$first" = "$(traces)" ]; }

job 0
finish_jobs
kubectl delete jobs --all --cascade=foreground >&2
soon has_settled
before=$(traces)
for first in $(seq 1 5 50); do
  for number in $(seq "$first" $((first + 4))); do job "$number"; done
  # Restarts without end would keep a busy node from starting any pod.
  for _ in 1 2; do sleep $((1 + RANDOM % 4)); on_node systemctl restart containerd; done
  finish_jobs
done
logs() { kubectl get pods --field-selector status.phase=Succeeded -o name | xargs -n 1 kubectl -n "$NAMESPACE" logs | sort -u | grep -c '^done'; }
comes 50 logs
kubectl delete jobs --all --cascade=foreground >&2
# containerd keeps the snapshot of a container that it was making for a day.
on_node sh -c "ctr -n k8s.io leases ls | awk '/gc.expire/ {print \$1}' | xargs -r ctr -n k8s.io leases rm --sync" >&2
comes 'new: []' new_traces
