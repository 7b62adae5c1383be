"""Code that several tests of fit share. The tests themselves are in the folder above."""
