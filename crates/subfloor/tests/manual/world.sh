# shellcheck shell=bash
# Makes the world of the page $1, and runs its examples there. It follows pages.sh, in new namespaces.
set -eo pipefail
ip link set lo up
mkdir bin work
ln -s "$SUBFLOOR" bin/subfloor
PATH=$HOME/bin:$PATH

# Registries with these names are one server of ours, with a certificate that only this page trusts.
names=(registry-1.docker.io registry.example.com ghcr.io)
echo "127.0.0.1 localhost ${names[*]}" >hosts
mount --bind hosts /etc/hosts
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout hub.key -out hub.crt \
  -addext "subjectAltName=$(printf 'DNS:%s,' "${names[@]}")DNS:localhost" 2>/dev/null
for name in docker.io "${names[@]}"; do install -D hub.crt ".docker/certs.d/$name/ca.crt"; done
subfloor registry serve --root hub --listen 127.0.0.1:443 --tls-cert hub.crt --tls-key hub.key 2>hub.log &

await() {
  curl --silent --output /dev/null --cacert "$HOME/hub.crt" --retry 60 --retry-delay 1 --retry-connrefused "$1"
}

# publish IMAGE REFERENCE
publish() {
  subfloor --store "$HOME/publisher" image push "$1" "$2"
}

local_registry() {
  subfloor registry serve --root "$HOME/local" 2>"$HOME/local.log" &
  await http://localhost:5000/healthz
}

left_out() {
  echo "  left out: $1"
}

await https://localhost/healthz
cd work
set_up "$1"
while IFS= read -r -u 3 line; do
  echo "\$ $line" | tee /dev/stderr
  try "$line"
done 3<../examples
