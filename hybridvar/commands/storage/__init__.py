"""An analysis keeps its fields in memory or on the disk. Nothing else in the command differs."""
