"""Readers for users' files of responses and of item parameters.

Responses pass through three steps:

1. `formats.read_table` detects the format and calls its reader: `delimited`, `excel`, `labelled`,
   `parquet`, `r_data` or `winsteps_control`.
2. Text files and sheets may hold more than the table. `grid` finds the table among their rows, with
   `header` to locate the column names and `cells` to standardise the spelling of numbers.
3. `responses.as_responses` turns the cells into codes and ids, using `values`.

`fixed_width`, `long_format` and `key` handle other layouts of responses. `parameters` reads and
writes item parameters, through `parameter_table` for IRTFIT's table and `programs` for the rest.
"""
