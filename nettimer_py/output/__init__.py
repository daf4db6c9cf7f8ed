"""Results in, output out: tables, CSV, JSON, DataFrames, metrics and the report page."""
