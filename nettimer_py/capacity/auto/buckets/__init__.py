"""Token buckets: tell a shaper by its bursts, and a policer by its losses."""
