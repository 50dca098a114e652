"""Each kind of model has a folder for the code specific to it. `fiml/model/kind.py` says how it is reached."""
