"""Celery tasks, leases, checkpoints, the gateway and the embedded server."""
