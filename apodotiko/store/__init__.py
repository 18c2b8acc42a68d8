"""Where a training keeps its objects: S3 or a folder."""
