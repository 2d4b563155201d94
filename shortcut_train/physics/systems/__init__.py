"""A folder for each kind of system, two for what some of them share, and the catalogue that lists the kinds."""
