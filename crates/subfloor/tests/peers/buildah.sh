# shellcheck shell=sh
buildah --version
breaks() {
  printf '#!/bin/sh\necho %s is broken >&2; exit 1\n' "$1" >"bin/$1"
  chmod +x "bin/$1"
  mount --bind "bin/$1" "$(PATH=/usr/bin:/usr/sbin which "$1")"
}
breaks podman
sed -i 's/"runc"/"crun"/' /etc/containers/containers.conf

breaks crun
builds
prints 'so it gets --runtime=runc' cat build.log
breaks runc
works buildah rmi --all --force
builds
prints 'so it gets --isolation=chroot' cat build.log

works buildah tag "$(sed -n 's|^STEP 1/4: FROM ||p' build.log)" mine
is_app containers-storage:mine
