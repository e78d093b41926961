"""Models as rules: their language, listing their states, and simulating them without a list."""

from rarely.models._model import Model
from rarely.models.language import Fixed

__all__ = ["Fixed", "Model"]
