"""Models as rules: their language, listing their states, and simulating them without a list."""

from rarely.models._model import Model

__all__ = ["Model"]
