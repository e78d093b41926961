"""From rules to a chain: whole, truncated, or projected on a few variables."""
