"""One command each, on top of the library."""
