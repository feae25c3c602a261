"""Assemble a command's results, and write them into its folder."""
