"""One command each, without its arguments and its printing."""
