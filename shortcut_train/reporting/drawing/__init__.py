"""What the figures share: the sheet, the style, and the choice of what to draw."""
