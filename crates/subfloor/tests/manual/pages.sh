# shellcheck shell=bash
# What each page takes for granted, and the examples that need more than to be typed. world.sh calls both.

debian=oci:$CORPUS:debian python=oci:$CORPUS:python systemd=oci:$CORPUS:base busybox=oci:$IMAGES:image

set_up() {
  case $1 in
    README.md)
      publish "$debian" debian:12
      publish "$python" python:3
      publish "oci:$IMAGES:nginx" nginx
      ;;
    docs/guides/development-vm.md)
      publish "$python" python:3
      publish "oci:$IMAGES:postgres" postgres:17
      touch app.py
      ;;
    docs/guides/ci-runners.md)
      publish "$python" python:3
      cp ../page.yaml runner.yaml
      mkdir checkout
      printf 'import unittest\nclass Job(unittest.TestCase):\n    def test_it(self): pass\n' >checkout/test_job.py
      ;;
    docs/guides/sandbox.md)
      publish "$python" python:3
      ;;
    docs/boot.md)
      subfloor image tag "$systemd" my-image-with-a-kernel
      package_kernel
      ;;
    docs/conversion.md)
      publish "$debian" debian:12
      subfloor image save "$busybox" -o app.tar
      unpack_kernel .
      mv boot/vmlinuz-* vmlinuz
      subfloor --store ../other image build --from "$busybox" -t app
      subfloor --store ../other image push app registry.example.com/app:1
      ;;
    docs/development.md)
      # The real variant is built from Debian's servers, by `./dev variants`.
      subfloor image tag "$systemd" extensions
      mkdir team
      printf 'FROM extensions\nRUN useradd --create-home dev\n' >team/Dockerfile
      printf '[storage]\ndriver = "overlay"\ngraphroot = "%s"\nrunroot = "%s"\n' "$HOME/graph" "$HOME/run" >../storage.conf
      export CONTAINERS_STORAGE_CONF=$HOME/storage.conf
      eval "$(ssh-agent -a "$HOME/agent")"
      ssh-keygen -q -t ed25519 -N '' -f ../key
      ssh-add ../key
      echo secret | subfloor login ghcr.io -u me --password-stdin
      install /dev/stdin ../bin/aws <<'AWS'
#!/bin/sh
echo '{"Version": 1, "AccessKeyId": "a", "SecretAccessKey": "b", "SessionToken": "c", "Expiration": "2999-01-01T00:00:00Z"}'
AWS
      ;;
    docs/images.md)
      local_registry
      publish "$busybox" localhost:5000/team/app:1.2
      skopeo --insecure-policy copy --quiet "$busybox" "oci:$HOME/arm:image"
      umoci config --image "$HOME/arm:image" --architecture arm64
      publish "oci:$HOME/arm:image" debian:12
      echo 'default_image: localhost:5000/team/app:1.2' >"$SUBFLOOR_CONFIG"
      for tag in app tools; do subfloor image tag "$busybox" $tag; done
      # shellcheck disable=SC2317
      ssh() { SUBFLOOR_STORE=$HOME/$1 "${@:2}"; }
      ;;
    docs/lazy.md) publish "$systemd" debian-app ;;
    docs/memory.md)
      publish "$debian" debian:12
      subfloor create dev --image "$busybox"
      subfloor image tag "$systemd" app
      ;;
    docs/mirror.md)
      mount -t tmpfs none /srv
      publish "$python" python:3
      publish "$python" registry.example.com/team/app:1
      ;;
    docs/networks.md) publish "$debian" debian:12 ;;
    docs/pool.md)
      publish "$debian" debian:12
      publish "$python" ghcr.io/acme/web:3
      export AWS_ACCESS_KEY_ID=test AWS_SECRET_ACCESS_KEY=test AWS_REGION=us-east-1 AWS_ENDPOINT_URL=http://127.0.0.1:9000
      "$TOOLS/venv/bin/moto_server" --host 127.0.0.1 --port 9000 &>../moto.log &
      await $AWS_ENDPOINT_URL
      curl --silent --fail --request PUT $AWS_ENDPOINT_URL/fleet
      subfloor pool publish --url s3://fleet/pool "$systemd" base
      ;;
    docs/registries-client.md) echo secret >token ;;
    docs/registry.md)
      mount -t tmpfs none /srv
      subfloor image tag "$busybox" app
      ;;
    docs/shares.md)
      publish "$systemd" gcc
      publish "oci:$IMAGES:postgres" postgres:17
      printf 'all:\n\techo made\n' >Makefile
      touch postgresql.conf
      ;;
    docs/signatures.md)
      local_registry
      subfloor image tag "$busybox" app
      ;;
    docs/storage.md)
      subfloor image tag "$busybox" first
      skopeo --insecure-policy copy --quiet "$debian" "oci:$SUBFLOOR_STORE:app"
      ;;
    docs/vms.md)
      publish "$debian" debian:12
      publish "oci:$IMAGES:postgres" postgres:17
      subfloor image tag "$systemd" my-systemd-image
      mkdir src project ../.ssh
      echo POSTGRES_PASSWORD=secret >db.env
      ;;
  esac
}

try() {
  case $1 in
    'sudo apt '* | 'cargo install '* | 'subfloor system kernel install  '* | *' images --target '* | 'git clone '*)
      left_out 'it needs an outside host'
      ;;
    'cosign '* | 'sudo systemctl '* | './dev '* | 'qemu-system-x86_64 '*) left_out 'it is no command of ours' ;;
    *'--vmm firecracker'*) left_out 'it needs KVM' ;;
    'sudo '*) USER=root eval "${1//sudo /}" ;;
    *' -it '*) echo exit | script --quiet --return --command "$1" /dev/null ;;
    'subfloor login registry.example.com') printf 'me\nsecret\n' | script --quiet --return --command "$1" /dev/null ;;
    *' # prints '*)
      local promised=${1#*# prints }
      [ "$(eval "$1")" = "${promised%%[,:]*}" ]
      ;;
    # A run that cannot stream falls back to a whole pull, and still succeeds.
    'subfloor image ls') eval "$1" | grep --word-regexp lazy ;;
    'subfloor logs db -f') timeout 10 bash -c "$1" || [ $? = 124 ] ;;
    'subfloor registry serve '*) eval "$1" && await http://localhost:5000/healthz ;;
    'subfloor disk serve '*) eval "$1" && timeout 60 sh -c 'until nbdinfo nbd+unix:///?socket=app.sock; do sleep 1; done' ;;
    'subfloor create work --image extensions '*) subfloor rm --force work && eval "$1" ;;
    'subfloor ssh dev  '*) subfloor rm --force dev && subfloor create dev --image my-systemd-image && eval "$1" ;;
    *) eval "$1" ;;
  esac
}

# unpack_kernel DIR: the host's newest, and its modules.
unpack_kernel() {
  local kernel
  kernel=$(printf '%s\n' /boot/vmlinuz-* | sort -V | tail -n 1)
  mkdir -p "$1/boot" "$1/lib/modules"
  cp "$kernel" "$1/boot"
  cp -a "/lib/modules/${kernel#*vmlinuz-}" "$1/lib/modules"
}

package_kernel() {
  unpack_kernel modules
  mkdir image
  mv modules/boot image
  for part in image modules; do
    mkdir $part/DEBIAN
    printf 'Package: %s\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: a kernel\n' $part >$part/DEBIAN/control
    dpkg-deb -Znone --build $part
  done
}
