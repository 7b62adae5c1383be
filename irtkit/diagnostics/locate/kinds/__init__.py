"""The kinds of cause that `locate_misfit` can name, one in each file."""
