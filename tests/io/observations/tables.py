from hybridvar.io.observations.joining import joined
from hybridvar.io.observations.opening import ReadingOptions, open_table


def read_tables(sources, reading=None):
    """With no fields to go by: in a wide table, the variables are the columns that have a known name."""
    return joined([open_table(source, reading or ReadingOptions()) for source in sources])
