"""Bounds on everything that comes from outside. docs/security.md lists them."""

CLIENTS = 100_000
YAML_BYTES = 8 * 2**20
YAML_DEPTH = 64
YAML_NODES = 500_000
TASK_CONFIG_BYTES = 256 * 2**10
REQUEST_BYTES = 8 * 2**20
"""Holds a task's config and a thousand links, each signed with a session token of 4,096 characters."""
ANSWER_BYTES = 2**20
PLAN_BYTES = 128 * 2**20
TENSOR_HEADER_BYTES = 16 * 2**20
LARGE_BYTES = 64 * 2**20
"""A larger object moves in parts, and has a checksum."""
UPLOAD_BYTES = 5 * 2**30
"""S3's bound on a plain upload, and on a part."""
PARTS = 128
OBJECT_BYTES = PARTS * UPLOAD_BYTES
SHARD_BYTES = 5 * 10**9
SHARDS = 50
"""The links of more would not fit a request."""
STARTING_SHARDS = 500
"""A shard that is only read takes one link, and none for parts."""
MESSAGE_CHARACTERS = 1_000
TRACEBACK_CHARACTERS = 20_000
METRICS = 256
WARNINGS = 10
SURVEYED_CLIENTS = 500
COMPARED_CLIENTS = 100
SURVEY_BYTES = 2**20
TALLY_BYTES = 32 * 2**20
MERGED_TALLIES = 200
TABLE_BYTES = 2047 * 2**20
TABLE_COLUMNS = 10_000
TABLE_CELLS = 250_000_000
TABLE_INPUTS = 2_000_000_000
WORKBOOK_BYTES = 512 * 2**20
WORKBOOK_CELLS = 10_000_000
SUMMED_VALUES = 2**26
"""In one step of an exact model."""
REGRESSION_TERMS, NOISY_REGRESSION_TERMS = 1000, 100
TREE_NODES = 2**22
SAMPLES = 10**9
SHORTEST_FIT_SECONDS = 1e-6
LONGEST_FIT_SECONDS = 7 * 86_400
LEAST_GROUP = 1_000
MASKED_SAMPLES = 10**6


def largest_group(least: int) -> int:
    """Of masked updates. Each doubling costs a bit of precision, and a larger set must split into valid groups."""
    return max(32, 1 << (2 * least - 1).bit_length())
