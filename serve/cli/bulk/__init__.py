"""Commands whose input or output is a table: `covrage search --out` and `covrage vectors`."""
