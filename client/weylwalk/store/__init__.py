"""The stored formats, and the places where they are kept."""
