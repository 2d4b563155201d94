"""The physics that all problem files share: baths, formulas, and the scale on which the controls act."""
