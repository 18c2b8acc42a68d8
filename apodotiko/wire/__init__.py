"""What the drivers and the functions exchange. Only `invocation` and `server` import more than numpy."""
