"""What finished jobs hold, and fetching it."""
