"""Ensemble transforms and the rescaling of their perturbations."""
