"""This package analyses an ensemble that is larger than memory.

One pass samples the members at the observations. The minimisation and the transform need no more than that. A second
pass builds the increment and the new members one field at a time, and writes them. Each pass is a Dask graph.
"""
