from hybridvar.io.observations.tables import Reading, joined, open_table


def read_tables(sources, reading=None):
    """With no fields to go by: in a wide table, the variables are the columns that have a known name."""
    return joined([open_table(source, reading or Reading()) for source in sources])
