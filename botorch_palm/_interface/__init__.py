"""Between the caller's arguments and units, and the search's."""
