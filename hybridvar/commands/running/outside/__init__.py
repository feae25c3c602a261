"""A program that cycles on files, with every analysis a command of its own and every state on the disk."""
