"""These factories turn the keys that are to be fitted into parameters, and into the terms of HBHᵀ + R."""
