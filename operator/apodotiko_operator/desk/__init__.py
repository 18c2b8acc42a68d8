"""The desk, where users ask the operator about their namespace's part of the platform's store.

The API server's proxy does not say who calls, and its last hop is plain HTTP. So a user writes the question into a
Secret of their namespace, which proves their rights there, and then only tells the desk that Secret's name. The
operator writes its answer into the same Secret. The answer holds presigned URLs, and never a key or any weights.
"""
