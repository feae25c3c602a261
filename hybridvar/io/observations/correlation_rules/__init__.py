"""Each module here is one kind of correlated error. `KINDS` in `config/correlations.py` lists them."""
