"""Reads a table with pandas. It only parses: it does not sort the spikes into trains."""

import pandas
from serving import serve

serve(table=lambda load: lambda: {"spikes": len(pandas.read_csv(str(load["path"])))})
