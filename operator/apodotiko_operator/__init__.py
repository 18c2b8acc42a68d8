"""The Kubernetes operator. It never imports torch, and weights never pass through it."""
