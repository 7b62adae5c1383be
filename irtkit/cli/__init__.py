"""The ``irtkit`` command, which runs the library's main jobs from a terminal.

`main.py` is the entry point. It has `arguments.py` parse the command line, and passes the parsed
flags, which are called `options` throughout, to one of the commands in `analyze.py`, `score.py`,
`regress.py`, `linking.py` and `plot.py`. A command is a generator that yields the text to print.

The commands share `inputs.py` and `codes.py` to read responses and models, `outputs.py` to write
tables, and `messages.py` to word the library's messages for a terminal.
"""
