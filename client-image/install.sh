#!/bin/sh
# install.sh LOCK REQUIREMENTS...: installs into the client image, with the build of torch that TORCH and CUDA name.
set -eu
lock=$1
shift
case "${TORCH:-}:${CUDA:-}" in
  : | cpu:) export UV_TORCH_BACKEND=cpu ;;
  cuda:) ;;
  :[0-9]*.[0-9] | cuda:[0-9]*.[0-9]) export UV_TORCH_BACKEND="cu${CUDA%.*}${CUDA#*.}" ;;
  *) echo "TORCH=${TORCH:-} CUDA=${CUDA:-}: write TORCH=cpu, TORCH=cuda, or a version such as CUDA=12.6" >&2; exit 2 ;;
esac

pins=$(mktemp)
# The lock is for PyPI's wheel. The builds for another CUDA may have ended with an earlier torch, as those for 12.6 did
# with 2.14. So uv takes the newest that there is up to the pin, and the libraries that this one asks for.
loosened='/^(cuda-|nvidia-|triton=|setuptools=)/d; s/^(torch|torchvision)==/\1<=/'
sed -E "${CUDA:+$loosened}" "$lock" > "$pins"
pip install --quiet --no-cache-dir --constraint "$pins" uv
uv pip install --no-cache --compile-bytecode --python /opt/apodotiko --constraints "$pins" "$@"
pip uninstall --quiet --yes uv
rm "$pins"
