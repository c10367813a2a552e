"""Pictures of states and results."""
