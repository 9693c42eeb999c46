"""Support for several daemons: a health check, draining, and publishing to NATS."""
