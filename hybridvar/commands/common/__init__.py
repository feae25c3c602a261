"""What several commands share: their inputs, their output folder and their workers."""
