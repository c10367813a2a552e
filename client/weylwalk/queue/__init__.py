"""The job ledger in Redis, the Celery messages that point at it, and the connection file."""
