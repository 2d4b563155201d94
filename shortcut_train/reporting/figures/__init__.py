"""One file for each figure, and the catalogue of those that a report has."""
