"""A quantum system that is followed by series of its sparse generator: a large one, or one that maps do not suit."""
