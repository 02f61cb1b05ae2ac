"""A batch of boxes in, valid lower bounds out."""
