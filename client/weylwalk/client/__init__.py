"""From what a user passes to a job in the queue, and back to its result."""
