"""The task `table`: CSV or Parquet files, with no code."""
