"""The type of the tables that TOML and JSON hold."""

from typing import Any

Keys = dict[str, Any]
"""The type of a value depends on its key."""
