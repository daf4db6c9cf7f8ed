"""Paths with what else real ones do: radios, fair queues, buckets, loss and slow senders."""
