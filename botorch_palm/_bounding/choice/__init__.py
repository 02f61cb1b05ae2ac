"""Which bound to use on which box, and how a problem's bounds combine."""
