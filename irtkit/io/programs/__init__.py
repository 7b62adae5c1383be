"""Readers for the item parameters that other programs write, with a module for each program.

`formats` tells which program wrote a file. That program's `read` takes the file's lines
(`printout.Printout`), or a table for `mirt` and `bank`, and returns a `parsed.ParsedFile`.
`reconcile` then combines that with the user's arguments.

A damaged file must not give plausible but wrong parameters. So the readers check whatever a format
states twice, such as counts of items, and much of their code is such checks. docs/parameters.md
describes the formats, and the kinds of damage that cannot be detected.
"""
