#!/usr/bin/env bash
# Builds the test cluster's programs into a cache outside the checkout. From cold this takes about ten minutes.
set -euo pipefail
bin="${APODOTIKO_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/apodotiko}/bin"
kubernetes=v1.37.2
helm=v4.3.2
mkdir -p "$bin"

if [ "$("$bin/kube-controller-manager" --version 2>/dev/null)" != "Kubernetes $kubernetes" ]; then
  cd "$(dirname "$0")/kubernetes-build"
  # Without a version, clients reject the server.
  go build -ldflags "-s -w -X k8s.io/component-base/version.gitVersion=$kubernetes" -o "$bin/" \
    k8s.io/kubernetes/cmd/kube-apiserver k8s.io/kubernetes/cmd/kube-controller-manager
fi
if ! go version -m "$bin/helm" 2>/dev/null | grep "helm/v4.$helm" >/dev/null; then
  GOBIN="$bin" go install "helm.sh/helm/v4/cmd/helm@$helm"
fi
