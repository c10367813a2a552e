"""The ways to evolve a state, and the planner that picks one. They know nothing of queues or files."""
