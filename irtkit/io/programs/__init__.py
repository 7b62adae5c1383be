"""Other programs' item parameters, a module for each program."""
