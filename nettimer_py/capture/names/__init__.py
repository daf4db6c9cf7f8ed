"""The few packets that name a host: DNS answers, TLS hellos and HTTP requests."""
