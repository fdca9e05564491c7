# shellcheck shell=bash disable=SC2016,SC2034,SC2154
# A third node, in a guest: with systemd, its driver, and cgroups of version 2. Its pod is on that guest's KVM.
tools=$SUBFLOOR_TEST_TOOLS/kubernetes
mkdir files
cp -L "$tools"/bin/{containerd,kubelet} "$CLUSTER_DIR"/{admin.conf,ca.crt} "$REPOSITORY/packaging/node/subfloor-node.service" files
cp -a "$CLUSTER_DIR"/n1/{opt/subfloor,etc/containerd/certs.d} files
cp -a "$CLUSTER_DIR/n1/etc/subfloor" files/settings
cp "$tools"/sid/usr/lib/cni/{ptp,host-local,loopback} files
# Unpacking a kernel would take minutes there.
"$SUBFLOOR" --store files/store system kernel install files/subfloor/kernel/*.deb >&2
"$SUBFLOOR" --store files/store run --net none --cold --memory 256M "oci:$CLUSTER_DIR/images:busybox" true >&2
rm -r files/subfloor/kernel
cat >files/join <<END
modprobe -a kvm_amd tun veth
mkdir -p /opt/cni /etc/containerd /etc/cni/net.d /var/lib/kubelet $CLUSTER_DIR
cd /files
cp -r subfloor /opt; cp -r store $NODE_STORE; cp -r settings /etc/subfloor; cp -r certs.d /etc/containerd; cp ca.crt $CLUSTER_DIR
cp subfloor-node.service /etc/systemd/system
echo '{"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "ptp", "ipam": {"type": "host-local", "subnet": "10.244.3.0/24"}}]}' \
  >/etc/cni/net.d/10.conflist
cat >/etc/containerd/config.toml <<TOML
version = 3
[plugins.'io.containerd.cri.v1.images']
  pinned_images.sandbox = "$REGISTRY/pause:1"
  registry.config_path = "/etc/containerd/certs.d"
[plugins.'io.containerd.cri.v1.runtime']
  cni.bin_dirs = ["/files"]
  containerd.runtimes.runc = {runtime_type = "io.containerd.runc.v2", options = {SystemdCgroup = true}}
TOML
printf '%s\n' 'apiVersion: kubelet.config.k8s.io/v1beta1' 'kind: KubeletConfiguration' 'cgroupDriver: systemd' \
  'runtimeRequestTimeout: 15m' 'makeIPTablesUtilChains: false' >/var/lib/kubelet/config.yaml
/opt/subfloor/bin/subfloor --store $NODE_STORE node config --containerd /etc/containerd/config.toml --kubelet /var/lib/kubelet/config.yaml
systemctl start subfloor-node
systemd-run -u containerd -p Type=notify -p Delegate=yes -p KillMode=process /files/containerd
systemd-run -u kubelet -p Restart=always /files/kubelet --config /var/lib/kubelet/config.yaml --kubeconfig /files/admin.conf \
  --hostname-override n3 --node-labels subfloor=true
END
subfloor create n3 --image "oci:$CORPUS:base" --memory 5G --cpus 2 --allow "${REGISTRY%:*}/32" -v "$PWD/files:/files:ro" >&2
trap 'status=$?; [ $status = 0 ] || subfloor exec n3 -- journalctl -n 40 >&2 || subfloor logs n3 --console | tail -n 60 >&2
  subfloor delete --force n3 >&2
  command kubectl delete --ignore-not-found node n3 >&2; kubectl delete pods --all --force >&2; exit $status' EXIT
subfloor exec n3 -- sh -c 'systemctl is-system-running --wait; sh -e /files/join' >&2

NODE=3
pod nested <<END
restartPolicy: Never, containers: [
  {name: first, image: $BUSYBOX, command: [sh, -c, 'cat /sys/fs/cgroup/memory.max >/dev/termination-log'], resources: &limits {limits: {memory: 64Mi}}},
  {name: second, image: $BUSYBOX, command: [sleep, inf], resources: *limits}]
END
kubectl wait --timeout=1500s '--for=jsonpath={.status.containerStatuses[1].state.running}' pod/nested >&2
comes 67108864 field nested '.status.containerStatuses[0].state.terminated.message'
slice=kubepods-burstable-pod$(field nested .metadata.uid | tr - _).slice
is "cgroup2fs 1" subfloor exec n3 -- sh -c "cd /sys/fs/cgroup/kubepods.slice/kubepods-burstable.slice/$slice; stat -fc %T .
  for pid in \$(cat cri-containerd-*.scope/cgroup.procs); do tr '\0' ' ' </proc/\$pid/cmdline; echo; done | grep -c 'qemu.* -m 224M'"
