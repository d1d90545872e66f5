"""CSV files and workbooks, as typed columns."""
