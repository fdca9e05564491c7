# shellcheck shell=sh
start_docker --feature containerd-snapshotter=true
exchanges docker docker-daemon
# Before the build, whose cache would spare Docker the layers.
pulls_through_mirror docker docker.io
builds
prints 'exporting to oci image format' cat build.log
runs_child docker
