"""The parts of `inspect`: fields, reports, and the two together."""
