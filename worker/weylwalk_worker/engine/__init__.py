"""The one compiler of steps and observations, and their geometry. It knows no device."""
