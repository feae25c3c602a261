"""Find the best values of the keys that `tuning.parameters` names, by a fit or by a sweep."""
