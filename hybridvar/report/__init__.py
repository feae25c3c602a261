"""This package makes the tables and figures of a result, and the self-contained page that holds them."""
