"""`nettimer live`: its arguments, its screen and keys, and giving up root."""
