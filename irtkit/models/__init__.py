"""The item response functions, the populations, and the Model that holds their parameters.

`family` defines what a response function must provide, and `catalogue` finds one by the name of a
model. `bank` holds a list of items, and `layout` evaluates all of them from one parameter vector.
`model` is the class that users see, and `storage` saves and loads it.
"""
