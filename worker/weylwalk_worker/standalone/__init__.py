"""Jobs with no broker, in a directory of their own: `weylwalk evolve`."""
