"""What only the notebooks need: figure style, saving, diagrams and the ledger of claims."""

from rarely.compendium._ledger import Claims, ledger
from rarely.compendium._page import Page, expect_warnings, require, say, table
from rarely.compendium._style import COLOURS

__all__ = ["COLOURS", "Claims", "Page", "expect_warnings", "ledger", "require", "say", "table"]
