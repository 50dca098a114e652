"""A folder for each kind of model, with all that is its own. `fiml/model/kind.py` says how they are reached."""
