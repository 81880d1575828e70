"""A folder for each method. `base.py` says what one must answer."""
