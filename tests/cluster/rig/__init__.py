"""A test cluster on loopback: a real control plane and S3 server, with stand-ins for a node and Knative."""
