"""The parts of the model, a file for each. `part.py` says what a part states."""
