"""Choose a whole covariance from the innovations, with no number from the user."""
