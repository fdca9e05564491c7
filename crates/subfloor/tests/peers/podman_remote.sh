# shellcheck shell=sh
# As on a Mac, the service sees none of the client's files.
mkdir -p /run/podman
unshare -m sh -c 'mount -t tmpfs none /work; cd /; exec podman system service --time 0 unix:///run/podman/test.sock' \
  >service.log 2>&1 &
export CONTAINER_HOST=unix:///run/podman/test.sock
soon podman info
prints true podman info --format '{{.Host.ServiceIsRemote}}'
start_registries
builds --builder podman
runs_child podman
works subfloor image save app -o app.tar
works podman load -i app.tar
is_app "containers-storage:$(sed -n 's/^Loaded image[^:]*: //p' output)"
