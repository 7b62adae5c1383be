"""Reading a user's data: the one place where responses become small integer categories.

A "code" is a response as the user wrote it, such as 3 or "agree". A "category" is its position
among the item's ordered codes, counted from 0, with -1 for a missing response. `columns` picks the
items out of a table, `screening` refuses columns that do not look like items, `levels` puts each
item's codes in order, and `encoded` builds the `Responses` that all other code takes.
"""
