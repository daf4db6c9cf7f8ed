"""Read captures into batches of packet records, and account for every frame that is skipped."""
