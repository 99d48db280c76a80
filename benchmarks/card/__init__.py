"""Everything that needs a card, in one command that needs no preparation."""
