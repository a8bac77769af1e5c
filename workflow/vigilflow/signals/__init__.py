"""Clean signals causally, chunk by chunk. Bad samples are marked and keep their place in time."""
