"""Reports in any format, from a file to the arrays that an analysis takes."""
