"""Everything that is written for people and programs: tables, map files, plots and reports."""
