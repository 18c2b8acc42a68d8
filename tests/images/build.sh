#!/usr/bin/env bash
# Builds the three images on a base made from Debian's packages, so that no image registry is needed.
# Needs root, mmdebstrap, buildah and podman. TORCH=cpu needs PyTorch's own index.
set -euo pipefail
base=localhost/apodotiko/base:test

if ! buildah inspect --type image "$base" >/dev/null 2>&1; then
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  mmdebstrap --quiet --variant=essential --include=python3,python3-venv,libstdc++6,ca-certificates bookworm "$work/root.tar"
  container=$(buildah from scratch)
  buildah add --quiet "$container" "$work/root.tar" /
  # This machine's certificates, in case it reaches packages through a proxy.
  certificates=/etc/ssl/certs/ca-certificates.crt
  buildah copy --quiet "$container" "$certificates" "$certificates"
  buildah config --env PATH=/usr/sbin:/usr/bin:/sbin:/bin --env "SSL_CERT_FILE=$certificates" \
    --env "PIP_CERT=$certificates" "$container"
  buildah commit --quiet --rm "$container" "$base"
fi

make images BUILDER=buildah BUILD_FLAGS="--isolation chroot --quiet" BASE_IMAGE="$base" \
  REPOSITORY=localhost/apodotiko TAG=test TORCH="${TORCH:-cuda}"
