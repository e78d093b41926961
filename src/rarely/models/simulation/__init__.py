"""From rules and an importance function to weighted paths."""
