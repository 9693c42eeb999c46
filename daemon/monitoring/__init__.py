"""Monitoring: status, Prometheus metrics and systemd notifications."""
