"""How bytes travel: tensor files, transfers by presigned URL, and the long poll that every function serves."""
